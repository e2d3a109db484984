"""Benchmarks of the exported C."""
