"""The public functions of `study`. Each puts its typed findings into the words of `reports`."""
