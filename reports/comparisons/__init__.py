"""The answer of `compare`, in words."""
