"""The keys of each loss law. See docs/guides/extending.md."""
