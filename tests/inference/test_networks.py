"""Centrality, EBIC and stability, against counts by hand and plain loops."""

from itertools import combinations, pairwise, permutations

import numpy as np
import pandas as pd
import pytest

import gms
from gms.inference.networks.centrality import centrality
from gms.inference.networks.stability import SHARES, subset_weights

TRUTH = np.diag([-1.5, -1, -1, -0.5, 0.2, 0.0])
for j, k, weight in [(0, 1, 2.0), (0, 2, 1.5), (0, 3, 1.0), (3, 4, -0.8)]:
    TRUTH[j, k] = TRUTH[k, j] = weight


@pytest.fixture(scope="module")
def answers():
    return pd.DataFrame(
        np.asarray(gms.datasets.simulate_ising(TRUTH, 2500, seed=0)), columns=list("abcdef")
    )


def test_centrality_is_that_of_trying_every_path():
    rng = np.random.default_rng(0)
    weights = np.triu(rng.normal(size=(6, 6)), 1)
    weights += weights.T
    distances, passed = np.zeros(6), np.zeros(6)
    for a, b in combinations(range(6), 2):
        others = set(range(6)) - {a, b}
        paths = [(a, *way, b) for k in range(5) for way in permutations(others, k)]
        length, best = min((sum(1 / abs(weights[e]) for e in pairwise(p)), p) for p in paths)
        distances[[a, b]] += length
        passed[list(best[1:-1])] += 1
    expected = np.column_stack([abs(weights).sum(1), weights.sum(1), 1 / distances, passed])
    np.testing.assert_allclose(centrality(weights), expected)


def test_ebic_is_the_sum_of_each_regressions_and_finds_the_edges(answers):
    model = gms.ising(answers, penalty=gms.Lasso())
    network, y = gms.Network(model, gamma=0.5), answers.to_numpy()
    for lam in network.ebic.index[::20]:
        one = gms.Network(gms.ising(answers, penalty=gms.Lasso(lam)))
        weights, own = one.matrix().to_numpy(), np.diag(one.matrix(intercepts=True))
        z = y @ weights + own
        deviance = 2 * (np.logaddexp(0, z) - y * z).sum()
        expected = deviance + (weights != 0).sum() * (np.log(len(y)) + 2 * 0.5 * np.log(5))
        assert network.ebic[lam] == pytest.approx(expected, rel=1e-6)
    assert network.lam == network.ebic.idxmin() and "EBIC" in network.summary()
    assert {"a:b", "a:c", "a:d", "d:e"} <= set(network.edges.query("kept").index)
    assert network.edges["kept"].sum() <= 7
    assert network.centrality()["strength"].idxmax() == "a"


def test_counts_give_the_ebic_of_the_expanded_table(answers):
    counted, penalty = answers.value_counts().reset_index(), gms.Lasso([0.1, 0.02, 0.005, 1e-6])
    found = gms.Network(gms.ising(counted, frequency="count", penalty=penalty)).ebic
    np.testing.assert_allclose(found, gms.Network(gms.ising(answers, penalty=penalty)).ebic, 1e-6)


@pytest.mark.parametrize("penalty", [None, gms.Lasso([0.1, 0.03, 0.01, 0.003, 1e-6])])
def test_stability_equals_a_loop_over_the_subsets(answers, penalty):
    model = gms.ising(answers, penalty=penalty)
    network = gms.Network(model)
    found = network.stability(10, seed=3).correlations
    for draw in (0, 5, 9):
        kept = subset_weights(model.problem.units, draw, 3) == 1
        assert kept.mean() == pytest.approx(1 - SHARES[draw], abs=1e-3)
        again = gms.Network(gms.ising(answers[kept], penalty=penalty))
        expected = again.centrality()["strength"].corr(network.centrality()["strength"])
        assert found["strength"].iloc[draw] == pytest.approx(expected, abs=1e-3)


def test_noise_is_less_stable_than_structure(answers):
    noise = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (500, 6)), columns=list("abcdef"))
    clear, unclear = (gms.Network(gms.ising(t)).stability(300, seed=0) for t in (answers, noise))
    assert clear.coefficient["strength"] == 0.75 and unclear.coefficient["strength"] < 0.3
    assert "CS-coefficients" in clear.summary() and len(clear.plot().axes[0].lines) == 6


def test_subsets_keep_clusters_whole_and_thin_counts(answers):
    units = gms.ising(answers, cluster=np.arange(2500) // 5).problem.units
    assert np.ptp(units.spread(subset_weights(units, 4, 0)).reshape(-1, 5), axis=1).max() == 0
    units = gms.ising(answers.value_counts().reset_index(), frequency="count").problem.units
    assert subset_weights(units, 9, 0) @ units.counts == pytest.approx(625)
