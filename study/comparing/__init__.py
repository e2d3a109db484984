"""`compare`: which controller to use, from a scenario alone."""
