"""Ways to the optimum that spare the solver all of its work, or some."""
