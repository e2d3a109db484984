"""A co-simulator for control over lossy networks. See docs/python.md."""
