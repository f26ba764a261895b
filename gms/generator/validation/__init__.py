"""Holding a generator to the exact solver."""
