"""State limits and unequal input bounds, as constraints of the QP."""
