"""Findings as text, tables, figures and pages."""

__all__: list[str] = []
