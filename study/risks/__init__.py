"""The time until the state leaves its limits, by splitting. docs/guides/risk.md has the method."""
