import numpy as np
import pytest
import torch
from scipy import stats

import gms
from gms.weights.schemes import SCHEMES
from gms.weights.stream import WeightStream
from gms.weights.units import Units

from references import R

MOMENTS = {"bayesian": 2, "multinomial": 1, "poisson": 1, "mammen": 1}


@pytest.mark.parametrize("name", MOMENTS)
@pytest.mark.parametrize("count", [1, 3, 40])
def test_moments_are_those_of_a_mean_of_independent_weights(name, count):
    units = Units(500, counts=None if count == 1 else np.full(500, float(count)))
    w = WeightStream(SCHEMES[name], units, 0)[0:2000].astype(float)
    assert w.min() >= 0
    assert w.mean() == pytest.approx(1, abs=0.005)
    assert w.var() * count == pytest.approx(1, abs=0.02)
    assert stats.skew(w.ravel()) * count**0.5 == pytest.approx(MOMENTS[name], abs=0.06)


def test_bayesian_weights_are_dirichlet():
    w = WeightStream(SCHEMES["bayesian"], Units(5), 0)[0:20_000]
    assert stats.kstest(w[:, 2] / 5, stats.beta(1, 4).cdf).pvalue > 0.001


@pytest.mark.parametrize("name", MOMENTS)
def test_strata_keep_their_totals(name):
    strata = np.random.default_rng(0).choice(3, 200, p=[0.2, 0.3, 0.5])
    w = WeightStream(SCHEMES[name], Units(200, strata=strata), 0)[0:50]
    np.testing.assert_allclose(
        w @ np.eye(3)[strata], np.tile(np.bincount(strata), (50, 1)), rtol=1e-5
    )


@pytest.mark.parametrize("name", ["bayesian", "multinomial"])
def test_weights_nest_to_any_depth(name):
    stream = WeightStream(SCHEMES[name], Units(2000), 0)
    parent = stream[0:1][0]
    for _ in range(4):
        stream = stream.nested(0, parent)
        children = stream[0:400]
        assert (children[:, parent == 0] == 0).all()
        assert np.mean((children.mean(0) - parent) ** 2) == pytest.approx(1 / 400, rel=0.35)
        assert np.mean((children - parent) ** 2) == pytest.approx(1, rel=0.05)
        parent = children[0]


def test_a_seed_fixes_the_draws_whatever_the_chunks_and_threads(mild, monkeypatch):
    states = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    first = gms.bootstrap(mild, 300, seed=5)
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()  # noqa: NPY002
    monkeypatch.setattr(type(mild.solver), "chunk", 7)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        second = gms.bootstrap(mild, 100, seed=5)
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(second.samples, first.samples[:100], atol=1e-3)
    unseeded = gms.bootstrap(mild, 10)
    assert unseeded.samples.equals(gms.bootstrap(mild, 10, seed=unseeded.seed).samples)
    assert not unseeded.samples.equals(gms.bootstrap(mild, 10).samples)


@pytest.mark.parametrize("scheme", ["bayesian", "multinomial"])
def test_clustered_standard_errors_are_within_five_percent_of_r(rand, scheme):
    case = R["randhie"][0]
    model = gms.Model.from_formula(case["formula"], rand, loss="poisson", cluster="zper")
    draws = gms.bootstrap(model, 5000, scheme=scheme, seed=0)
    np.testing.assert_allclose(draws.se, case["se_cluster"], rtol=0.05)
    assert f"{scheme} weights on clusters" in draws.summary().lower()


@pytest.mark.parametrize("scheme", MOMENTS)
def test_frequency_counts_resample_the_expanded_table(scheme):
    model = gms.Model(np.ones(2), [0, 1], frequency=[700, 300])
    se = gms.bootstrap(model, 20_000, scheme=scheme, seed=0).se.item()
    assert se == pytest.approx(np.sqrt(0.3 * 0.7 / 1000), rel=0.02)


@pytest.mark.parametrize("scheme", ["multinomial", "moving"])
def test_blocks_give_the_closed_form_variance_of_a_mean(scheme):
    noise = np.random.default_rng(0).normal(size=1004)
    y = np.convolve(noise, np.ones(5), "valid")
    windows = np.lib.stride_tricks.sliding_window_view(np.r_[y, y[:19]], 20).mean(1)
    means = windows if scheme == "moving" else windows[::20]
    draws = gms.bootstrap(gms.Model(np.ones(1000), y, block=20), 20_000, scheme=scheme, seed=0)
    assert draws.se.item() == pytest.approx(means.std() / np.sqrt(50), rel=0.02)
    assert "blocks" in draws.summary()


@pytest.mark.parametrize("scheme", MOMENTS)
def test_differences_between_strata_never_enter(scheme):
    strata = np.r_[np.zeros(400), np.repeat([1, 2, 3], 2)]
    noise = np.random.default_rng(0).normal(size=406)
    draws = gms.bootstrap(
        gms.Model(np.ones(406), 100 * strata + noise, strata=strata), 5000, scheme=scheme, seed=0
    )
    assert draws.se.item() == pytest.approx(noise.std() / np.sqrt(406), rel=0.05)


def test_a_users_own_sampler(frame):
    def halves(rng, n_draws, n_units):
        return 2.0 * rng.integers(0, 2, (n_draws, n_units))

    model = gms.Model.from_formula("y ~ 1", frame)
    draws = gms.bootstrap(model, 20_000, scheme=halves, seed=0)
    assert draws.se.item() == pytest.approx(frame["y"].std(ddof=0) / np.sqrt(300), rel=0.02)
    assert "own sampler halves" in draws.summary()
    with pytest.raises(gms.InputError, match="negative"):
        gms.bootstrap(model, 10, scheme=lambda rng, b, n: rng.normal(size=(b, n)))
    with pytest.raises(gms.InputError, match="one row for each draw"):
        gms.bootstrap(model, 10, scheme=lambda rng, b, n: rng.random(n))
