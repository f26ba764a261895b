"""Simulated data sets, shared by the benchmarks, the studies and the tests."""

import numpy as np
from scipy.special import expit

RAND_COVARIATES = "logc + idp + lpi + physlm + disea + hlthg + hlthf + hlthp + linc + female"


def logistic_design(n, p, seed=0, length=5.3):
    """Design A: standard normal X, no intercept, coefficients evenly spaced about zero."""
    rng = np.random.default_rng(seed)
    theta = np.linspace(-1, 1, p)
    theta *= length / np.linalg.norm(theta)
    X = rng.standard_normal((n, p))
    return X, (rng.random(n) < expit(X @ theta)).astype(float), theta


def correlated_design(n, p, covariance="identity", loss="logistic", seed=0):
    """The ARM-B paper's: normal X and every coefficient 1 / sqrt(p)."""
    rng, lags = np.random.default_rng(seed), np.abs(np.arange(p) - np.arange(p)[:, None])
    theta, X = np.full(p, p**-0.5), rng.standard_normal((n, p))
    if covariance != "identity":
        matrix = 0.5**lags if covariance == "toeplitz" else np.where(lags, 0.2, 1)
        X = X @ np.linalg.cholesky(matrix).T
    return X, simulated_response(X @ theta, loss, rng), theta


def simulated_response(predictor, loss, rng):
    if loss == "logistic":
        return (rng.random(predictor.shape) < expit(predictor)).astype(float)
    return rng.poisson(np.exp(predictor)).astype(float)


def grid_network(n_items):
    """The composite SGD paper's two rows of items, with intercepts on the diagonal."""
    item, half = np.arange(n_items), n_items // 2
    edges = 0.5 * np.diag(item[1:] != half, 1) - 0.5 * np.eye(n_items, k=half)
    return edges + edges.T + np.diag(np.where(item % 2, 0.5, -0.5))


def lasso_design(n=500, p=50, seed=0, signal=1.0):
    """The sampler paper's: correlations of 1/2 and three true terms, after an intercept."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, p)) + rng.standard_normal((n, 1))) / np.sqrt(2)
    y = signal * (X[:, :3] @ [1, -2, 1]) + rng.standard_normal(n)
    return np.column_stack([np.ones(n), X]), y


def quantile_design(n=1000, p=50, seed=0):
    """Heteroskedastic t3 noise: an intercept, a log-normal, a dummy, then normal columns."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X[:, 0], X[:, 1], X[:, 2] = 1, np.exp(X[:, 1]), np.arange(n) < 0.8 * n
    spread = (2 + (1 + (X[:, 1] - 8) ** 2 + X[:, 2]) / 10) / np.sqrt(3)
    return X, X[:, :5].sum(1) + spread * rng.standard_t(3, n)
