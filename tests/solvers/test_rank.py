"""Lost rank is found in every draw, and is no obstacle to a penalised fit."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import ElasticNet

import gms

from references import in_se, least_squares

LOSSES = {
    "linear": lambda X, y: gms.Model(X, y),
    "poisson": lambda X, y: gms.Model(X, y, loss="poisson"),
    "gamma": lambda X, y: gms.Model(X, y, loss="gamma"),
    "logistic": lambda X, y: gms.Model(X, y / (1 + y), loss="logistic"),
    "negbin": lambda X, y: gms.Model(X, y, loss=gms.NegativeBinomial(0.5)),
    "huber": lambda X, y: gms.Model(X, y, loss=gms.Huber(50)),
    "quantile": lambda X, y: gms.Model(X, y, loss=gms.Quantile(0.4)),
    "traced": lambda X, y: own(lambda t, X, y: (y - X @ t) ** 2, X, y),
    "autograd": lambda X, y: own(lambda t, X, y: (y - (X * t).sum(1)) ** 2, X, y),
    "excluded": lambda X, y: gms.Model(X, y, penalty=gms.Lasso(0.1, exclude=["x2", "x3"])),
}


def own(loss, X, y):
    return gms.Model.from_loss(loss, (X, y), start=np.zeros(X.shape[1]))


def nearly_aliased(kind, n=200):
    """The last two columns differ in rows 0 and 2 alone."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=n) if kind == "continuous" else np.arange(n) == 1
    X = np.column_stack([np.ones(n), rng.normal(size=n), shared, shared])
    X[0, 2] += 1
    X[2, 3] += 1 if kind == "dummies" else -2
    return X, rng.gamma(4, size=n)


@pytest.mark.parametrize("kind", ["dummies", "continuous"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_draw_is_converged_just_when_its_rows_have_full_rank(loss, kind):
    X, y = nearly_aliased(kind)
    w = np.random.default_rng(1).poisson(size=(60, len(y)))
    full = [np.linalg.matrix_rank(X[row > 0]) == 4 for row in w]
    status = LOSSES[loss](X, y).solve(w, status=True)[1]
    assert status.tolist() == np.where(full, "converged", "unidentified").tolist()
    assert not all(full)


def test_a_subgroup_in_which_wide_columns_are_aliased_has_no_estimate():
    rng = np.random.default_rng(0)
    X, inside = rng.normal(size=(3000, 60)), np.arange(3000) % 3 > 0
    X[inside, 0] = X[inside, 1:9].sum(1)
    w = np.vstack([inside, rng.poisson(size=(20, 3000))])
    status = gms.Model(X, rng.normal(size=3000)).solve(w, status=True)[1]
    assert status.tolist() == ["unidentified"] + ["converged"] * 20


@pytest.mark.parametrize("kind", ["dummies", "continuous"])
def test_draws_that_nearly_lose_a_direction_keep_the_tolerance(kind):
    X, y = nearly_aliased(kind)
    w = np.random.default_rng(1).exponential(size=(300, len(y)))
    w[:100, [0, 2]] *= np.geomspace(1e-6, 1, 100)[:, None]
    model = gms.Model(X, y)
    assert in_se(model.solve(w), [least_squares(X, y, row) for row in w], model.fit().se) < 0.01


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_a_penalty_holds_zero_and_constant_columns_at_zero(frame, loss, l1_ratio, standardize):
    table = frame.assign(zero=0.0, seven=0.7)
    penalty = gms.ElasticNet([0.05, 0.01], l1_ratio=l1_ratio, standardize=standardize)
    plain, padded = (
        gms.bootstrap(gms.Model.from_formula(f, table, loss=loss, penalty=penalty), 30, seed=0)
        for f in ("event ~ x + z", "event ~ x + zero + seven + z")
    )
    found = padded.samples
    np.testing.assert_allclose(found[plain.samples.columns], plain.samples, atol=1e-6)
    assert not found.drop(columns=plain.samples.columns).any(axis=None)


@pytest.mark.parametrize("l1_ratio", [0.5, 1])
def test_a_penalty_accepts_aliased_columns(frame, l1_ratio):
    X = pd.get_dummies(frame[["x", "z", "level"]], dtype=float).assign(twin=frame.x, one=1.0)
    X["total"] = X.x + X.z
    penalty = gms.ElasticNet(0.01, l1_ratio=l1_ratio, standardize=False)
    model = gms.Model(X, frame.y, penalty=penalty)
    peer = ElasticNet(0.01, l1_ratio=l1_ratio, tol=1e-12, max_iter=10**6).fit(X, frame.y)
    np.testing.assert_allclose(X @ model.fit().params, peer.predict(X), atol=1e-5)
    assert gms.bootstrap(model, 50, seed=0).n_failed == 0


def test_a_path_and_a_generator_accept_degenerate_columns(frame):
    table = frame.assign(zero=0.0, seven=7.0, twin=frame.x)
    formula = "y ~ x + z + zero + seven + twin"
    path = gms.Model.from_formula(formula, table, penalty=gms.Lasso())
    assert np.isfinite(gms.cross_validate(path, 5, seed=0).mean).all()
    model = gms.Model.from_formula(formula, table, penalty=gms.Ridge(0.1))
    draws = gms.bootstrap(gms.train(model, max_steps=100, seed=0), 2000, seed=0)
    np.testing.assert_allclose(draws.se, gms.bootstrap(model, 2000, seed=0).se, 0.1, 1e-4)


def test_an_own_penalty_accepts_two_constants(frame):
    X = np.column_stack([np.ones(300), np.ones(300), frame.x])
    model = gms.Model(X, frame.y, penalty=gms.Penalty(lambda t: torch.sum(t**2) / 2, 0.1))
    expected = np.linalg.solve(X.T @ X / 300 + 0.1 * np.eye(3), X.T @ frame.y / 300)
    np.testing.assert_allclose(model.fit().params, expected, atol=1e-7)
