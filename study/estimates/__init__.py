"""Means, their intervals, and their diagnostics."""
