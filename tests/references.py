"""Answers that do not come from this library."""

import json
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit

R = json.loads((Path(__file__).parent / "data" / "r_values.json").read_text())


def least_squares(X, y, w):
    return np.linalg.lstsq(X * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]


def logistic_newton(X, y, w, start):
    """One float64 solve, with step halving."""

    def loss(theta):
        return w @ np.logaddexp(0, (1 - 2 * y) * (X @ theta))

    theta = np.array(start)
    for _ in range(100):
        mu = expit(X @ theta)
        step = np.linalg.solve((X.T * (w * mu * (1 - mu))) @ X, X.T @ (w * (y - mu)))
        if np.abs(step).max() < 1e-7:
            return theta + step
        while loss(theta + step) > loss(theta) + 1e-10:
            step /= 2
        theta += step
    raise AssertionError("the reference did not converge")


def check_loss(X, y, w, q, theta):
    residual = y - X @ theta
    return w @ (residual * (q - (residual < 0)))


def least_check_loss(X, y, w, q):
    """The minimum, by HiGHS on the primal linear program."""
    n, p = X.shape
    constraints = sparse.hstack([sparse.csr_array(X), sparse.eye(n), -sparse.eye(n)])
    costs = np.r_[np.zeros(p), q * w, (1 - q) * w]
    return linprog(
        costs, A_eq=constraints, b_eq=y, bounds=[(None, None)] * p + [(0, None)] * 2 * n
    ).fun


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame["x"], frame["z"]])


def in_se(found, truth, se):
    """The largest gap, in standard errors."""
    return np.abs((np.asarray(found) - np.asarray(truth)) / np.asarray(se)).max()
