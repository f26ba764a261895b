"""Answers that do not come from this library."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import torch
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit
from sklearn import linear_model

import gms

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


families, links = sm.families, sm.families.links


def stacked(answers):
    """Every item's logistic regression, one under the other."""
    Y, pairs = np.asarray(answers), list(combinations(range(answers.shape[1]), 2))
    n, q = Y.shape
    X = np.zeros((q, n, q + len(pairs)))
    X[np.arange(q), :, np.arange(q)] = 1
    for column, (j, k) in enumerate(pairs, start=q):
        X[j, :, column], X[k, :, column] = Y[:, k], Y[:, j]
    return X.reshape(q * n, -1), Y.T.ravel(), np.tile(np.arange(n), q)


def conditional(theta, k, Y):
    """The Ising model's components, as a user would write them."""
    q = Y.shape[1]
    upper = theta.new_zeros(q, q).index_put(tuple(torch.triu_indices(q, q, 1)), theta[q:])
    z = theta[k] + ((upper + upper.T)[k] * Y).sum(1)
    return torch.nn.functional.softplus(z) - z * Y.gather(1, k[:, None])[:, 0]


def sklearn_elastic_net(X, y, w, lam, ratio, standardize):
    """X starts with an intercept."""
    sd = np.sqrt(np.cov(X[:, 1:].T, aweights=w, ddof=0).diagonal()) if standardize else 1
    peer = linear_model.ElasticNet(lam, l1_ratio=ratio, tol=1e-13, max_iter=10**6)
    peer = peer if ratio else linear_model.Ridge(lam * w.sum())
    peer.fit(X[:, 1:] / sd, y, sample_weight=w)
    return np.r_[peer.intercept_, peer.coef_ / sd]


GLMS = [
    ("y", "linear", families.Gaussian()),
    ("event", "logistic", families.Binomial()),
    ("event", "probit", families.Binomial(links.Probit())),
    ("count", "poisson", families.Poisson()),
    ("size", "gamma", families.Gamma(links.Log())),
    ("count", gms.NegativeBinomial(0.5), families.NegativeBinomial(alpha=0.5)),
]
