"""The keys of each kind of controller. See docs/extending.md."""
