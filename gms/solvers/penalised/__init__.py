"""Penalised smooth losses: proximal Newton, and whole paths for least squares."""
