"""Composite SGD."""
