"""The stages that run in each step of the controller, around its kind."""
