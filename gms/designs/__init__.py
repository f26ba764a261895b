"""Matrices with a row for each observation: held in memory, or read in blocks."""
