"""Checks of a second device against the CPU, and a simulated one for machines that have none."""
