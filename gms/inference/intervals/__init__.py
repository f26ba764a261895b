"""The arithmetic of intervals and tests, on arrays."""
