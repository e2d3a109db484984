"""The time until the state leaves its limits, by splitting. docs/risk.md has the method."""
