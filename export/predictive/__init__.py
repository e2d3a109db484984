"""The constants of the kinds that solve a QP."""
