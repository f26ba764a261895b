"""The true sampling distribution of a GLM's estimate on a fixed design, by simulation."""

import numpy as np
from scipy.special import expit

from designs import simulated_response


def simulated_errors(X, theta, loss, n_data_sets, rng):
    """Estimates minus theta, from Newton steps that share the true Hessian."""
    mean = expit if loss == "logistic" else np.exp
    mu = mean(X @ theta)
    curvature = mu * (1 - mu) if loss == "logistic" else mu
    inverse = np.linalg.inv((X.T * curvature) @ X)
    se, single = np.sqrt(np.diag(inverse)), X.astype(np.float32)
    found = []
    for _ in range(n_data_sets // 100):
        y = simulated_response(np.tile(X @ theta, (100, 1)), loss, rng).astype(np.float32)
        fits, step = np.tile(theta, (100, 1)), np.inf
        while np.abs(step / se).max() > 0.01:
            step = (y - mean(fits.astype(np.float32) @ single.T)) @ single @ inverse
            fits += step
        found.append(fits - theta)
    return np.concatenate(found)
