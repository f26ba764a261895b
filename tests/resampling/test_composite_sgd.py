"""Composite SGD."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import gms
import resampling
from gms.datasets import simulate_frailty, simulate_ising
from gms.objectives.ising import Ising
from resampling.composite.components import ComponentSampler

from designs import grid_network
from references import conditional, in_se, stacked


@pytest.fixture(scope="module")
def answers():
    return simulate_ising(grid_network(6), 3000, seed=0)


@pytest.fixture(scope="module")
def network(answers):
    return gms.ising(answers)


def test_each_sampling_has_its_definition():
    rng = np.random.default_rng(0)
    for sampling in ("standard", "hyper", "bernoulli"):
        cells, real = ComponentSampler(sampling, 5, 4)(rng, 20_000)
        assert stats.chisquare(np.bincount(cells[real], minlength=20)).pvalue > 0.001
        assert (np.diff(np.sort(cells)) > 0).all()
        assert (np.ptp(cells // 4, axis=1) == 0).all() == (sampling == "standard")
        expected = (4, 3.2 if sampling == "bernoulli" else 0)
        assert (real.sum(1).mean(), real.sum(1).var()) == pytest.approx(expected, rel=0.04)
    for sampling in ("standard", "hyper"):
        windows = ComponentSampler(sampling, 20, 4, recycle=10)(rng, 500)[0].reshape(50, 40)
        assert (np.diff(np.sort(windows)) > 0).all()


def test_the_papers_recipe_is_a_plain_loop_on_the_components_drawn(answers, network, monkeypatch):
    drawn, gradient = [], Ising.component_gradient

    def watched(self, theta, rows, components, weights):
        drawn.append((components * 3000 + rows)[0].numpy())
        return gradient(self, theta, rows, components, weights)

    monkeypatch.setattr(Ising, "component_gradient", watched)
    result = resampling.composite_sgd(network, preset="paper", step=2, n_steps=3000, seed=0)
    (X, y, _), theta, path = stacked(answers), np.zeros(21), []
    for t, cells in enumerate(drawn, start=1):
        theta = theta - 2 * t**-0.501 * (expit(X[cells] @ theta) - y[cells]) @ X[cells]
        path.append(theta)
    assert np.shape(drawn) == (3000, 6)
    np.testing.assert_allclose(result.params, np.mean(path[750:], axis=0), atol=1e-10)


@pytest.mark.parametrize("sampling", ["standard", "bernoulli", "hyper"])
def test_the_three_regimes(answers, network, sampling):
    result = resampling.composite_sgd(network, sampling=sampling, seed=0)
    (X, y, _), theta = stacked(answers), result.params.to_numpy()
    mu = expit(X @ theta)
    bread, scores = np.linalg.inv((X.T * mu * (1 - mu)) @ X / 3000), X * (mu - y)[:, None]
    rows = scores.reshape(6, 3000, -1).sum(0)
    meat = rows if sampling == "standard" else scores
    data = bread @ np.cov(rows.T, ddof=0) @ bread / 3000
    optimiser = bread @ meat.T @ meat @ bread / 3000 / (9000 - 750)
    for found, expected in zip((1, 2, 3), (data, optimiser, data + optimiser), strict=True):
        np.testing.assert_allclose(result.regime(found).cov(), expected, rtol=1e-7, atol=1e-12)
    assert result.se.equals(result.regime(3).se)
    assert in_se(result.params, network.fit().params, result.regime(2).se) < 3.5


@pytest.mark.parametrize(("sampling", "recycle"), [("standard", 1), ("hyper", 1), ("hyper", 1500)])
def test_regime_two_is_the_spread_between_runs(network, sampling, recycle):
    options = {"sampling": sampling, "recycle": recycle, "step": 0.4, "regime": 2}
    runs = [resampling.composite_sgd(network, seed=seed, **options) for seed in range(15)]
    errors = [(run.params - network.fit().params) / run.se for run in runs]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.15)


def test_frailty_on_its_unconstrained_scales():
    model = gms.gamma_frailty(simulate_frailty([0, 0.5] * 3, 1500, rho=0.5, xi=0.5, seed=0))
    result, fit = resampling.composite_sgd(model, seed=0), model.fit()
    assert in_se(result.params, fit.params, result.regime(2).se) < 3.5
    np.testing.assert_allclose(result.regime(1).se, fit.se, rtol=0.05)


def test_own_components_take_the_same_path(answers):
    table = answers.iloc[:600, :3]
    built_in = gms.ising(table)
    own = gms.Model.from_components(conditional, (table,), 3, start=built_in.problem.start)
    one, other = (resampling.composite_sgd(m, step=0.5, seed=0) for m in (own, built_in))
    np.testing.assert_allclose(one.conf_int(), other.conf_int(), atol=1e-8)


def test_clusters_weights_and_counts(answers):
    twice = answers.loc[answers.index.repeat(2)]
    w = np.repeat(np.random.default_rng(0).uniform(0.2, 2, 3000), 2)
    model = gms.ising(twice, cluster=twice.index.to_numpy(), weights=w)
    result, fit = resampling.composite_sgd(model, seed=0), gms.ising(answers, weights=w[::2]).fit()
    np.testing.assert_allclose(result.regime(1).se, fit.se, rtol=0.02)
    assert in_se(result.params, fit.params, result.regime(2).se) < 3.5
    counted, expanded = gms.ising(answers, frequency=np.full(3000, 2)), gms.ising(twice)
    one, other = (resampling.composite_sgd(m, step=0.4, seed=0) for m in (counted, expanded))
    np.testing.assert_allclose(one.conf_int(), other.conf_int(), atol=1e-8)


def test_held_out_rows_stop_the_run_and_leave_the_fit(network):
    result = resampling.composite_sgd(network, holdout=0.25, n_steps=10**6, seed=0)
    assert result.n_steps < 9000
    assert (result.regime(1).se / network.fit().se).mean() == pytest.approx(0.75**-0.5, rel=0.04)
    assert gms.Network(result).edges["kept"].sum() >= 3


def test_a_bad_step_is_loud(network):
    with pytest.warns(gms.ConvergenceWarning, match="not converged"):
        resampling.composite_sgd(network, step=0.003, seed=0)
    with pytest.raises(gms.ConvergenceError):
        resampling.composite_sgd(network, step=1e9, n_steps=100, seed=0)


def test_refusals(network, mild):
    with pytest.raises(gms.InputError, match="no components"):
        resampling.composite_sgd(mild)
    for options in (
        {"sampling": "bernoulli", "recycle": 10},
        {"sampling": "all"},
        {"burn_in": 9000},
        {"holdout": 1},
        {"regime": 4},
        {"recycle": 2000},
    ):
        with pytest.raises(gms.InputError):
            resampling.composite_sgd(network, **options)


def test_the_row_methods_work_on_a_composite_model(answers):
    model = gms.ising(2 * answers.iloc[:1500, :3] - 1)
    fit = model.fit()
    np.testing.assert_allclose(resampling.armb(model, 100, seed=0).se, fit.se, rtol=0.25)
    np.testing.assert_allclose(resampling.blb(model, seed=0).se, fit.se, rtol=0.15)
    result = resampling.parallel_t(model, seed=0).update(2 * answers[1500:] - 1)
    assert in_se(result.params, gms.ising(answers.iloc[:, :3]).fit().params, fit.se) < 0.3
    with pytest.raises(gms.InputError, match="unknown"):
        result.update(answers)
