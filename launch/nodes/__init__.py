"""The roles as processes on a network, and their supervision."""
