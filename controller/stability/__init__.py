"""The plant's modes, the drift's defaults, and the verdict."""
