"""Linear and Poisson regressions with absorbed fixed effects."""
