"""The answers of `budget`, as JSON and in words."""
