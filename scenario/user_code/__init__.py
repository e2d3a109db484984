"""The user's own code: how it is read, kept and run. Reading it never runs it."""
