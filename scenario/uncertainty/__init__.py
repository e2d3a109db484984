"""The [uncertainty] table, and the cases that a controller must meet."""
