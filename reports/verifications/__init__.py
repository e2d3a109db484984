"""The words and the page of `verify`."""
