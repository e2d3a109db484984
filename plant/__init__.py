"""The linear model, noise laws, model files and the plant role."""

__all__: list[str] = []
