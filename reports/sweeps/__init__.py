"""The results of a sweep, as tables of text and as JSON."""
