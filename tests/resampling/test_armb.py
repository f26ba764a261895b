"""The SGD engine and ARM-B."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.special import expit

import gms
import resampling
from resampling.armb.rose import Rose
from resampling.sgd.batches import Batch
from resampling.sgd.chains import Chains, Schedule

from designs import RAND_COVARIATES, logistic_design
from references import R, design


def logistic(theta, X, y):
    return torch.nn.functional.softplus(X @ theta) - y * (X @ theta)


def branching(theta, X, y):
    return logistic(theta, X, y) if theta[0] < 1e9 else y


def hc0(X, y, family, **options):
    return sm.GLM(y, X, family, **options).fit(cov_type="HC0").bse


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("loss", [None, logistic, branching])
def test_chains_follow_a_plain_loop(loss, size):
    X, y, _ = logistic_design(60, 3, length=1)
    w = np.random.default_rng(0).uniform(0.5, 2, 60)
    model = gms.Model(X, y, loss="logistic")
    model = model if loss is None else gms.Model.from_loss(loss, (X, y), start=np.zeros(3))
    rows = Batch.of(model.problem.objective, None, torch.from_numpy(w))
    chains, schedule = Chains.at(torch.zeros(2, 1, 3)), Schedule(0.3, delay=4, power=0.6)
    for start in range(0, 60, 2 * size):
        gradient = rows[start : start + 2 * size].gradient
        chains = chains.advance(gradient, size, schedule(chains.n_seen, size))

    for chain in range(2):
        theta, path = np.zeros(3), []
        for step, own in enumerate(np.arange(60).reshape(-1, 2, size)[:, chain]):
            rate = 0.3 * (step * size + (size + 1) / 2 + 4) ** -0.6
            theta = theta - rate * (w[own] * (expit(X[own] @ theta) - y[own])) @ X[own]
            path.append(theta)
        np.testing.assert_allclose(chains.average[chain, 0], np.mean(path, axis=0), rtol=1e-10)


@pytest.mark.parametrize("case", R["randhie"][:2], ids=lambda case: case["loss"])
def test_raw_rand_columns_give_the_sandwich(rand, case):
    model = gms.Model.from_formula(case["formula"], rand, loss=case["loss"])
    draws = resampling.armb(model, 2000, seed=0)
    np.testing.assert_allclose(draws.se, case["se_hc0"], rtol=0.1)
    np.testing.assert_allclose(draws.params, list(case["params"].values()), rtol=1e-6)
    np.testing.assert_allclose(draws.conf_int()["upper"], draws.params + 1.959964 * draws.se)


def test_a_small_weighted_table_with_an_offset(frame):
    X, w, offset = design(frame), frame["w"].to_numpy(), np.log(frame["times"].to_numpy())
    model = gms.Model(X, frame["count"], loss="poisson", weights=w, offset=offset)
    expected = hc0(X, frame["count"], sm.families.Poisson(), var_weights=w, offset=offset)
    np.testing.assert_allclose(resampling.armb(model, 1500, seed=0).se, expected, rtol=0.07)


def test_an_own_loss_takes_the_same_path_as_the_built_in_one():
    X, y, _ = logistic_design(500, 1 + 2, length=1)
    built_in = gms.Model(X, y, loss="logistic")
    own = gms.Model.from_loss(logistic, (X, y), start=np.zeros(3))
    one, other = (resampling.armb(model, 40, seed=0) for model in (built_in, own))
    np.testing.assert_allclose(one.samples, other.samples, atol=1e-4)


def test_too_large_a_step_is_an_error_and_too_small_a_one_a_warning(visits):
    with pytest.raises(gms.ConvergenceError, match="diverged at step=50"):
        resampling.armb(visits, 20, step=50, seed=0)
    with pytest.warns(gms.StatisticalWarning, match="spread is off"):
        resampling.armb(visits, 100, step=0.002, seed=0)


def test_the_papers_recipe_works_on_standard_columns_and_fails_loudly_on_raw_ones(rand):
    X, y, _ = logistic_design(2000, 3, length=1)
    draws = resampling.armb(gms.Model(X, y, loss="logistic"), 128, step=1, preset="paper", seed=0)
    np.testing.assert_allclose(draws.se, hc0(X, y, sm.families.Binomial()), rtol=0.25)
    raw = gms.Model.from_formula(f"mdvis ~ {RAND_COVARIATES}", rand[::10], loss="poisson")
    with pytest.raises(gms.ConvergenceError, match="default preset"):
        resampling.armb(raw, 20, step=1 / 32, preset="paper", seed=0)


@pytest.fixture(scope="module")
def imbalanced():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(3000), rng.normal(size=(3000, 2)), rng.random(3000) < 0.4])
    return X, (rng.random(3000) < expit(X @ [-3.5, 1, 0, 0.5])).astype(float)


def test_rose_balances_the_classes_and_blurs_only_numeric_columns(imbalanced):
    X, y = imbalanced
    rows, labels = Rose(gms.Model(X, y, loss="logistic"))(np.random.default_rng(0), 400_000)
    assert labels.mean() == pytest.approx(0.5, abs=0.004)
    assert set(rows[:, 0].tolist()) == {1} and set(rows[:, 3].tolist()) == {0, 1}
    for label in (0, 1):
        own = X[y == label, 1:3]
        bandwidth = own.std(0, ddof=1) * (4 / (4 * len(own))) ** (1 / 6)
        np.testing.assert_allclose(
            rows[labels == label, 1:3].var(0), own.var(0) + bandwidth**2, rtol=0.015
        )


def test_rose_chains_vary_as_refits_to_rose_samples_do(imbalanced):
    model = gms.Model(*imbalanced, loss="logistic")
    draws = resampling.armb(model, 400, sampler="rose", seed=0)
    rows, labels = Rose(model)(np.random.default_rng(1), 120_000)
    large = sm.Logit(labels.numpy(), rows.numpy()).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(draws.se, large.bse * 40**0.5, rtol=0.12)
    assert (np.abs(draws.params - large.params) < 4 * draws.se).all()
    assert "synthetic rows as real" in draws.summary()


def test_a_sampler_of_row_numbers_changes_the_population(frame):
    X, y = design(frame), frame["y"].to_numpy()
    model = gms.Model(X, y + 10 * (np.arange(300) >= 150))
    draws = resampling.armb(model, 50, sampler=lambda rng, n: rng.integers(0, 150, n), seed=0)
    first_half = sm.OLS(y[:150], X[:150]).fit().params
    assert (np.abs(draws.params - first_half) < 4 * draws.se).all()
    for bad in (lambda r, n: np.full(n, 300), lambda r, n: (X[:2], y[:2]), lambda r, n: [X, y]):
        with pytest.raises(gms.InputError, match="must return"):
            resampling.armb(model, sampler=bad)
    with pytest.raises(gms.InputError, match="logistic or probit"):
        resampling.armb(model, sampler="rose")
