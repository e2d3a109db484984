"""Measured links from the output of ping and its kin, and from tables."""
