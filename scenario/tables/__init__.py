"""One frozen model for each table of a scenario, and the types of their keys."""
