"""Exact mean-square figures of a linear controller on a lossy link."""
