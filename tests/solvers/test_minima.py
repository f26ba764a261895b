"""A user's loss may branch, raise, or have several minima. Rounding decides no test."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch

import gms

from references import in_se, least_squares


def line(n=300):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    return X, X @ [0.5, 1] + rng.normal(size=n), rng.exponential(size=(40, n))


@pytest.mark.parametrize("test", [lambda t: t, lambda t: t.any()], ids=["if", "any"])
def test_a_branch_that_only_draws_take_is_solved(test):
    X, y, w = line()
    edge = least_squares(X, y, np.ones(300))[1] + 0.03

    def loss(theta, X, y):
        if test(theta[1] > edge):
            return (y - (X * theta).sum(1)) ** 2
        return (y - X @ theta) ** 2

    model = gms.Model.from_loss(loss, (X, y), start=[0, 0])
    expected = np.array([least_squares(X, y, row) for row in w])
    assert (expected[:, 1] > edge).any()
    assert in_se(model.solve(w), expected, model.fit().se) < 0.01


@pytest.mark.parametrize("reply", [lambda: math.exp(1e4), lambda: torch.tensor(math.inf)])
def test_a_loss_that_fails_in_some_draws_loses_only_those(reply):
    X, y, w = line()
    edge = least_squares(X, y, np.ones(300))[1] + 0.01

    def loss(theta, X, y):
        return reply() if theta[1] > edge else (y - X @ theta) ** 2

    status = gms.Model.from_loss(loss, (X, y), start=[0, 0]).solve(w[:12], status=True)[1]
    inside = [least_squares(X, y, row)[1] < edge for row in w[:12]]
    assert (status == "converged").tolist() == inside and not all(inside)


def two_humps(n):
    rng = np.random.default_rng(0)
    y = np.where(np.arange(n) % 5, -3, 4) + 0.3 * rng.normal(size=n)
    return lambda t, y: 1 - torch.exp(-((y - t[0]) ** 2)), (y,), [4.0], [-3]


def wave(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, n)
    y = 2 * np.sin(2.5 * x) + 0.3 * rng.normal(size=n)
    return lambda t, x, y: (y - t[0] * torch.sin(t[1] * x)) ** 2, (x, y), [1.0, 1.0], [2, 2.5]


@pytest.mark.parametrize("n", [200, 5000])
@pytest.mark.parametrize("case", [two_humps, wave])
def test_a_poor_local_minimum_is_reported_with_a_start_that_works(case, n):
    loss, data, start, truth = case(n)
    with pytest.warns(gms.StatisticalWarning, match="local minimum") as caught:
        gms.Model.from_loss(loss, data, start=start).fit()
    better = re.search(r"start=\[(.*)\]", str(caught[0].message))[1].split(",")
    fit = gms.Model.from_loss(loss, data, start=list(map(float, better))).fit()
    np.testing.assert_allclose(fit.params.abs(), np.abs(truth), atol=0.1)


@pytest.mark.parametrize("penalty", [None, gms.Ridge(0.01, standardize=False)])
def test_a_saddle_is_refused_and_another_start_leaves_it(penalty):
    X, y, _ = line()

    def loss(theta, x, y):
        return (y - theta[0] * theta[1] * x) ** 2 + (theta[0] - theta[1]) ** 2

    with pytest.raises(gms.ConvergenceError, match="saddle"):
        gms.Model.from_loss(loss, (X[:, 1], y), start=[0, 0], penalty=penalty).fit()
    fit = gms.Model.from_loss(loss, (X[:, 1], y), start=[1, 2], penalty=penalty).fit()
    assert fit.params.prod() == pytest.approx(X[:, 1] @ y / (X[:, 1] @ X[:, 1]), abs=0.01)


@pytest.mark.parametrize("code", [lambda y: y, lambda y: y / 10, lambda y: y * 1e6, np.log])
def test_a_tied_median_is_not_rejected_at_its_own_value(code):
    y = code(np.array([3.0] * 25 + [1, 2, 4, 5, 9]))
    model = gms.Model.from_formula("y ~ 1", pd.DataFrame({"y": y}), loss=gms.Quantile(0.5))
    assert gms.bootstrap(model, 300, scheme="multinomial", seed=0).pvalues(y[0]).item() == 1


@pytest.mark.parametrize("others", [0, 1])
def test_a_difference_that_is_exactly_zero_is_not_rejected(others):
    group = np.repeat(list("abc"), 40)
    y = np.where(group == "c", 2 + others * np.random.default_rng(0).normal(size=120), 0.7)
    model = gms.Model.from_formula("y ~ group", pd.DataFrame({"group": group, "y": y}))
    draws = gms.bootstrap(model, 300, seed=0)
    assert draws.pvalues([0.7, 0, 0]).tolist()[:2] == [1, 1]
