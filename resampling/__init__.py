"""Resampling and stochastic-gradient inference on a `gms.Model`."""
