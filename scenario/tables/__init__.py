"""One frozen model for each table of a scenario."""
