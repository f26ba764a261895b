"""Estimating equations, against statsmodels, closed forms and plain loops."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.special import expit

import gms
import resampling

from references import in_se, logistic_newton


def weighting(theta, X, treated, y):
    """A propensity model, two weighted means and their difference."""
    chance, (first, second, effect) = torch.sigmoid(X @ theta[:-3]), theta[-3:]
    means = [treated / chance * (y - first), (1 - treated) / (1 - chance) * (y - second)]
    difference = (first - second - effect).expand(len(y))
    return torch.column_stack([X * (treated - chance)[:, None], *means, difference])


def by_hand(X, treated, y, w):
    slopes = logistic_newton(X, treated, w, np.zeros(X.shape[1]))
    chance = expit(X @ slopes)
    first, second = (
        np.average(y, weights=w * arm) for arm in (treated / chance, (1 - treated) / (1 - chance))
    )
    return np.r_[slopes, first, second, first - second]


def study(n, unit=1.0):
    rng = np.random.default_rng(n)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2)), rng.random(n) < 0.3])
    treated = 1.0 * (rng.random(n) < expit(X @ [-0.3, 0.7, -0.4, 0.5]))
    return X, treated, unit * (X @ [1, 1, 0.5, 0] + 2 * treated + rng.normal(size=n))


def model_of(data, **options):
    return gms.Model.from_equations(weighting, data, start=np.zeros(7), **options)


@pytest.mark.parametrize(("n", "unit"), [(120, 1), (2000, 1), (500, 1e8), (500, 1e-8)])
def test_draws_equal_a_loop_over_the_stages(n, unit):
    model = model_of(data := study(n, unit))
    fit, weights = model.fit(), np.random.default_rng(0).exponential(size=(200, n))
    assert in_se(fit.params, by_hand(*data, np.ones(n)), fit.se) < 1e-7
    assert in_se(model.solve(weights), [by_hand(*data, w) for w in weights], fit.se) < 0.005


@pytest.mark.parametrize("unit", [1, 1e9])
def test_the_sandwich_carries_the_first_stage_into_the_second(unit):
    data, nudges = study(150, unit), 1e-5 * np.eye(150)
    influence = np.array([by_hand(*data, 1 + e) - by_hand(*data, 1 - e) for e in nudges]) / 2e-5
    np.testing.assert_allclose(model_of(data).fit().se, np.linalg.norm(influence, axis=0), 1e-5)


def test_a_score_equation_gives_its_models_clustered_fit(frame):
    X, y = sm.add_constant(frame[["x", "z"]] + 2000), frame["count"] * 1000

    def scores(theta, X, y):
        return X * (y - (X @ theta).exp())[:, None]

    fit = gms.Model.from_equations(scores, (X, y), start=[0, 0, 0], cluster=frame.family).fit()
    clusters = {"groups": frame.family, "use_correction": False}
    peer = sm.GLM(y, X, sm.families.Poisson()).fit(cov_type="cluster", cov_kwds=clusters, tol=1e-12)
    assert list(fit.params.index) == list(X) and in_se(fit.params, peer.params, peer.bse) < 1e-6
    np.testing.assert_allclose(fit.se, peer.bse, rtol=1e-5)


def test_functions_that_branch_or_close_over_data_work():
    y = torch.from_numpy(np.random.default_rng(0).gamma(3, size=200))

    def moments(theta, index):
        if theta[1] <= 0:
            raise ValueError("out of range")
        return torch.stack([y - theta[0], ((y - theta[0]) / theta[1]) ** 2 - 1], dim=1)

    model = gms.Model.from_equations(moments, (np.arange(200),), start=[0, 20])
    w = np.random.default_rng(1).exponential(size=200)
    truth = np.average(y, weights=w), np.cov(y, aweights=w, ddof=0) ** 0.5
    assert in_se(model.solve([w])[0], truth, model.fit().se) < 0.005


def test_every_procedure_of_a_model_applies():
    model = model_of(study(400), strata=np.arange(400) % 4)
    draws = gms.bootstrap(model, 1000, seed=0)
    np.testing.assert_allclose(draws.se, model.fit().se, rtol=0.1)
    with ThreadPoolExecutor(2) as pool:
        shared = gms.bootstrap(pickle.loads(pickle.dumps(model)), 1000, seed=0, executor=pool)
    assert in_se(shared.conf_int().T, draws.conf_int().T, draws.se) < 0.01
    double = gms.double_bootstrap(model_of(study(400)), 400, 25, seed=0)
    assert in_se(double.conf_int(0.8, "studentized").T, draws.conf_int(0.8).T, draws.se) < 0.5


def test_a_draw_that_loses_a_term_is_counted():
    X, treated, y = study(300)
    weights = np.array([1 - X[:, 3], 1 - X[:, 3] * treated, np.ones(300)])
    params, status = model_of((X, treated, y)).solve(weights, status=True)
    assert np.isnan(params[:2]).all() and status.tolist()[::2] == ["unidentified", "converged"]


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_generator_has_the_exact_standard_errors(unit, tmp_path):
    model = model_of(study(3000, unit))
    gms.train(model, seed=0).save(tmp_path / "effect.gms")
    generated = gms.bootstrap(gms.load(tmp_path / "effect.gms", model=model), 20_000, seed=0)
    np.testing.assert_allclose(generated.se, gms.bootstrap(model, 10_000, seed=1).se, rtol=0.03)


def test_a_jump_that_autograd_cannot_see_is_named():
    y = np.random.default_rng(0).normal(size=2000)

    def share_above_mean(theta, y):
        return torch.stack([y - theta[0], (y > theta[0]).double() - theta[1]], dim=1)

    model = gms.Model.from_equations(share_above_mean, (y,), start=[0, 0], terms=["mean", "share"])
    with pytest.warns(gms.StatisticalWarning, match="do not change with 'mean'"):
        model.fit()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, y: y - t[0], r"shape \(50, 2\)"),
        (lambda t, y: torch.stack([y - t[0]] * 3, 1), "GMM"),
        (lambda t, y: torch.stack([y - t.sum()] * 2, 1), "do not determine 'x0', 'x1'"),
        (lambda t, y: torch.stack([y - t[0], y**2 + t[1].exp()], 1), "No root|do not determine"),
        (lambda t, y: torch.stack([y - t[0], (y - y.mean()) ** 2 - t[1]], 1), "other rows"),
        (lambda t, y: torch.stack([y - t[0], y / t[1]], 1), "not finite"),
    ],
)
def test_faulty_equations_are_refused(function, message):
    with pytest.raises(gms.InputError, match=message):
        gms.Model.from_equations(function, (np.linspace(1, 2, 50),), start=[0, 0]).fit()


@pytest.mark.parametrize(
    "method",
    [
        gms.cross_validate,
        resampling.armb,
        resampling.blb,
        lambda model: model.fit().cov(kind="model"),
        lambda model: model.fit().cov(kind="HC3"),
    ],
)
def test_what_needs_a_loss_refuses(method):
    with pytest.raises(gms.InputError, match="estimating equations"):
        method(model_of(study(100)))


def joined(theta, X, y):
    return torch.column_stack([X * (y - X @ theta[:2])[:, None], y - theta[2]])


def reused(theta, X, y):
    scores = (y - X @ theta[:2])[:, None] * X
    return torch.cat([scores, (y + 0.1 * scores[:, 1] - theta[2])[:, None]], 1)


def altered(theta, X, y):
    found = torch.stack([y - X @ theta[:2], X[:, 1] * (y - X @ theta[:2]), y - theta[2]], 1)
    found[:, 2] += (theta[2] > 0.01) * 0.5  # which is no change at the start
    return found


def by_rows(theta, X, y):
    return torch.cat([joined(theta, X[:100], y[:100]), joined(theta, X[100:], y[100:])])


@pytest.mark.parametrize(
    ("function", "puts_off"), [(joined, True), (reused, False), (altered, None), (by_rows, None)]
)
def test_stages_are_summed_apart_only_where_that_changes_nothing(frame, function, puts_off):
    X, y = torch.tensor(np.column_stack([frame["z"], frame["x"]])), torch.tensor(frame["y"])
    objective = gms.Model.from_equations(function, (X, y), start=[0, 0, 0]).problem.objective
    assert getattr(objective.stages, "puts_off", None) is puts_off
    theta, weights = X[:4, [0, 1, 0]], X[:, 0] + torch.arange(4)[:, None]
    expected = [w @ function(at, X, y) for at, w in zip(theta, weights, strict=True)]
    torch.testing.assert_close(objective.gradient(theta, weights), torch.stack(expected))
