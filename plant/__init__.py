"""The linear model, noise laws and the plant role."""

__all__: list[str] = []
