"""Choosing what a generator learns, and training it with Lightning."""
