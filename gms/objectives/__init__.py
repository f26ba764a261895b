"""Losses bound to their data: what solvers and training work on."""
