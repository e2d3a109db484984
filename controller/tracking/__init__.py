"""Setpoints: the steady states that give them, and the load that would spoil them."""
