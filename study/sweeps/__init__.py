"""Many paths of many scenarios, on workers, stored as they finish."""
