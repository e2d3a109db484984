"""Readers of users' files: plain functions from text or bytes to values."""

__all__: list[str] = []
