"""What the model tells of the steps beyond those that are simulated."""
