"""Parallel-t and random scaling: intervals from one pass of SGD."""
