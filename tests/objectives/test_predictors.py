"""A user's loss of linear predictors takes a faster path, to the same answers."""

import numpy as np
import pytest
import torch

import gms
from gms.objectives.traced import TracedObjective

from designs import logistic_design
from references import in_se, logistic_newton


def is_fast(model):
    return isinstance(model.problem.objective, TracedObjective)


def in_place(theta, X, y):
    z = torch.matmul(X, theta)
    z *= 1 - 2 * y
    return torch.nn.functional.softplus(z)


def twice(theta, X, y):
    return torch.nn.functional.softplus(X.mv(theta)) - y * (X @ theta)


def by_elements(theta, X, y):
    return torch.nn.functional.softplus((X * theta).sum(1) * (1 - 2 * y))


def along_an_axis(theta, X, y):
    return -torch.stack([0 * y, X @ theta], 1).log_softmax(1).gather(1, y.long()[:, None])[:, 0]


def sliced(theta, X, y):
    slopes = theta[0:][: X.shape[1]]
    return torch.nn.functional.softplus(X @ slopes) - y * (X @ theta[-len(theta) :])


def also_reading_the_design(theta, X, y):
    return twice(theta, X, y) + X[:, 0]


@pytest.mark.parametrize("p", [5, 60])
@pytest.mark.parametrize(
    "loss", [in_place, twice, sliced, by_elements, along_an_axis, also_reading_the_design]
)
def test_own_losses_of_a_linear_predictor_take_a_fast_path_to_the_same_answer(loss, p):
    X, y, _ = logistic_design(1500, p, length=2)
    model = gms.Model.from_loss(loss, (X, y), start=np.zeros(p))
    assert is_fast(model) == (loss in (in_place, twice, sliced))
    fit, w = model.fit(), np.random.default_rng(0).exponential(size=(6, 1500))
    expected = [logistic_newton(X, y, row, fit.params) for row in w]
    assert in_se(model.solve(w), expected, fit.se.to_numpy()) < 0.01


def with_intercept(theta, X, y):
    z = theta[0] + X @ theta[1:]
    return torch.nn.functional.softplus(z) - y * z


def in_two_arrays(theta, X, Z, y):
    z = X @ theta[: X.shape[1]] + Z @ theta[X.shape[1] :]
    return torch.nn.functional.softplus(z) - y * z


@pytest.mark.parametrize("level", [0, 30, 2000])
@pytest.mark.parametrize("p", [5, 60])
@pytest.mark.parametrize("loss", [with_intercept, in_two_arrays])
def test_predictors_that_nearly_cancel_keep_the_tolerance(loss, p, level):
    X, y, _ = logistic_design(1500, p, length=2)
    X[:, 0] += level
    ones = np.ones((1500, 1))
    data = (X, y) if loss is with_intercept else (ones, X, y)
    model = gms.Model.from_loss(loss, data, start=np.zeros(p + 1))
    assert is_fast(model)
    fit, w = model.fit(), np.random.default_rng(0).exponential(size=(20, 1500))
    expected = [logistic_newton(np.hstack([ones, X]), y, row, fit.params) for row in w]
    assert in_se(model.solve(w), expected, fit.se.to_numpy()) < 0.01


def normal(theta, X, y):
    return theta[-1] + ((y - theta[0] - X @ theta[1:-1]) / theta[-1].exp()) ** 2 / 2


@pytest.mark.parametrize("level", [0, 50, 1e4, 1e6])
def test_an_intercept_and_a_scale_match_weighted_least_squares(level):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(800, 50)), rng.exponential(size=(20, 800))
    y = level + X[:, 0] + rng.normal(size=800)
    model = gms.Model.from_loss(normal, (X, y), start=np.r_[level, np.zeros(51)])
    assert is_fast(model)
    design, expected = np.c_[np.ones(800), X], []
    for row in w:
        slopes = np.linalg.solve((design.T * row) @ design, design.T @ (row * y))
        variance = np.average((y - design @ slopes) ** 2, weights=row)
        expected.append([*slopes, np.log(variance) / 2])
    assert in_se(model.solve(w), expected, model.fit().se.to_numpy()) < 0.01


def test_a_branch_that_the_trial_never_took_is_still_solved():
    def branching(theta, X, y):
        z = X @ theta
        if (z.abs() > 1).any():  # never at the start, and always at the fit
            z = z + 0 * theta[0]
        return torch.nn.functional.softplus(z) - y * z

    X, y, _ = logistic_design(400, 4, length=2)
    model = gms.Model.from_loss(branching, (X, y), start=np.zeros(4))
    fit, w = model.fit(), np.random.default_rng(0).exponential(size=(4, 400))
    expected = [logistic_newton(X, y, row, fit.params) for row in w]
    assert in_se(model.solve(w), expected, fit.se.to_numpy()) < 0.01
