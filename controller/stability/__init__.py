"""The plant's modes, the drift's defaults, the guarantee, and stability in mean square."""
