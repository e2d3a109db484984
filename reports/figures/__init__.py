"""The figures of pages and notebooks. Each is a function of its width, so that it fits a phone."""
