"""Loss laws and their moments, measured traces and the proxy role."""

__all__: list[str] = []
