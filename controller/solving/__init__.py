"""Ways to solve the QP, and the checks on each solution."""
