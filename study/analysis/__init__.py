"""Answers that need no run."""
