"""The constants of the controller's stages, and what `float` does to them."""
