"""The answer of `risk`, in words."""
