"""The one error for bad input."""


class ScenarioError(ValueError):
    """A scenario, file, folder or option cannot be used. The message says how to mend it."""
