"""A fixed C runtime, and the generator of its constants. See docs/guides/firmware.md."""

__all__: list[str] = []
