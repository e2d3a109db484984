"""The findings of `fit`, as TOML, as JSON and as warnings."""
