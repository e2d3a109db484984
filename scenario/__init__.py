"""From what a user wrote to checked, typed values."""

__all__: list[str] = []
