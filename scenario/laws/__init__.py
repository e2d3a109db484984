"""The keys of each loss law. See docs/extending.md."""
