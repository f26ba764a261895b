"""Smooth, unpenalised losses: batched L-BFGS, with Newton's method where there is doubt."""
