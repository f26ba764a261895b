"""Roots of estimating equations that need no loss."""
