"""A local page that follows a run as it is recorded."""
