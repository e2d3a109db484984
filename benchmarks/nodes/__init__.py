"""The speed of the four processes together."""
