"""The keys of each kind of controller. See docs/guides/extending.md."""
