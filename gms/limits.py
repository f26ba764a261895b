"""Sizes above which work is refused before it starts. docs/models.md lists them."""

import os

MAX_LEVELS = 2000
MAX_TERMS = 100_000
# A generator holds a terms x terms matrix.
MAX_GENERATOR_TERMS = 10_000
MAX_GENERATOR_BYTES = 2**32


def memory_budget() -> int:
    """The bytes that any one table may take: a quarter of memory, leaving room for its copies."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 4
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 2**34
