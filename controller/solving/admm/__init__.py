"""ADMM for large programs, on many paths at once."""
