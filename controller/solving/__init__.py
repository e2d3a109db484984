"""Ways to solve the program, and the checks on each solution."""
