"""ADMM for large QPs, on many paths at once."""
