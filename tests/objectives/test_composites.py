"""Composite likelihoods: Ising networks, gamma frailty and a user's own components."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from scipy.special import logsumexp, softmax
from statsmodels.stats.multitest import multipletests

import gms
from gms.datasets import simulate_frailty, simulate_ising
from gms.losses.count_pairs import CountPairs

from designs import grid_network
from references import conditional, in_se, logistic_newton, stacked


@pytest.fixture(scope="module")
def answers():
    return simulate_ising(grid_network(6), 1500, seed=0).set_axis(list("abcdef"), axis=1)


@pytest.fixture(scope="module")
def counts():
    return simulate_frailty([0.5, 1, 0, 0.7], 1000, rho=0.5, xi=0.6, seed=0)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("weights", [None, [1, 2, 0.5, 1, 3, 1]])
def test_the_ising_fit_is_a_stacked_logistic_regression(answers, weights):
    X, y, person = stacked(answers)
    w = np.repeat(np.ones(6) if weights is None else weights, 1500)
    expected = sm.GLM(y, X, sm.families.Binomial(), var_weights=w).fit(
        tol=1e-13, cov_type="cluster", cov_kwds={"groups": person, "use_correction": False}
    )
    fit = gms.ising(answers, component_weights=weights).fit()
    assert list(fit.params.index[4:9]) == ["e", "f", "a:b", "a:c", "a:d"]
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-8)
    np.testing.assert_allclose(fit.cov(), expected.cov_params(), rtol=1e-6, atol=1e-10)


def test_ising_draws_are_the_stacked_refits(answers):
    model, (X, y, person) = gms.ising(answers), stacked(answers)
    w, fit = np.random.default_rng(0).exponential(size=(5, 1500)), model.fit()
    expected = [logistic_newton(X, y, row[person], fit.params) for row in w]
    assert in_se(model.solve(w), expected, fit.se) < 0.01
    with pytest.raises(gms.InputError, match="composite"):
        fit.cov(kind="model")
    with pytest.raises(gms.InputError, match="predict"):
        gms.bootstrap(model, 10).predict(np.ones(21))


def test_any_coding_gives_the_same_network(answers):
    recoded = answers.assign(
        a=2 * answers["a"] - 1,
        b=answers["b"].astype("boolean"),
        c=answers["c"].map({0: "no", 1: "yes"}),
        d=pd.Categorical.from_codes(answers["d"], ["never", "ever", "unused"]),
        e=answers["e"] + 1.0,
    )
    recoded = pd.concat([recoded, recoded[:3].assign(c=None)]).sample(frac=1, random_state=0)
    fit, plain = gms.ising(recoded).fit(), gms.ising(answers).fit()
    np.testing.assert_allclose(fit.summary().table, plain.summary().table, atol=1e-9)
    assert "3 dropped" in fit.summary() and "'ever'" in fit.summary()
    patterns = answers.value_counts().reset_index(name="n")
    np.testing.assert_allclose(gms.ising(patterns, frequency="n").fit().se, plain.se)
    np.testing.assert_allclose(gms.ising(answers.to_numpy()).fit().params, plain.params)


def test_bad_items_are_named(answers, counts):
    for table, error, message in [
        (answers.assign(c=1), gms.InputError, "'c' are constant"),
        (answers.assign(c=answers["a"] + answers["b"]), gms.InputError, "'c' have more"),
        (answers.assign(c=answers["a"] * answers["c"]), gms.SeparationError, "'a:c'.*penalty"),
        (answers[["a"]], gms.InputError, "two items"),
        (answers[:0], gms.InputError, "no rows"),
    ]:
        with pytest.raises(error, match=message):
            gms.ising(table)
    for value, message in [(0.5, "whole"), (-1, "negative"), (np.inf, "inf"), (1e7, "limit")]:
        with pytest.raises(gms.InputError, match=rf"'x2'.*{message}|{message}.*'x2'"):
            gms.gamma_frailty(counts.assign(x2=np.r_[value, counts["x2"][1:]]))
    with pytest.raises(gms.InputError, match="'x1' are constant"):
        gms.gamma_frailty(counts.assign(x1=0))
    with pytest.raises(gms.InputError, match="row 1, column 'x0'"):
        gms.ising(np.array([[0, 1], [np.nan, 0], [1, 1]]))


def test_a_penalty_rescues_an_empty_cell(answers):
    table = answers.assign(c=answers["a"] * answers["c"])
    X, y, _ = stacked(table)
    theta = gms.ising(table, penalty=gms.Ridge(0.01)).fit().params.to_numpy()
    gradient = X.T @ (1 / (1 + np.exp(-X @ theta)) - y) / 1500
    np.testing.assert_allclose(gradient, -0.01 * theta * (np.arange(21) >= 6), atol=1e-7)
    network = gms.Network(gms.ising(answers, penalty=gms.Lasso(0.03)).fit())
    assert 0 < network.edges["kept"].sum() < 15 and "p" not in network.edges


def test_the_network_is_tested_by_holm_and_drawn(answers):
    fit = gms.ising(answers).fit()
    network, table = gms.Network(fit, alpha=0.01), fit.summary().table[6:]
    kept, adjusted = multipletests(table["p"], 0.01, "holm")[:2]
    np.testing.assert_allclose(network.edges["p_holm"], adjusted)
    matrix = network.matrix()
    every = network.matrix(kept_only=False)
    assert every.loc["d", "b"] == every.loc["b", "d"] == fit.params["b:d"]
    np.testing.assert_array_equal(matrix.to_numpy()[np.triu_indices(6, 1)] != 0, kept)
    assert (grid_network(6)[matrix != 0] != 0).all()
    assert network.matrix(kept_only=False, intercepts=True).loc["c", "c"] == fit.params["c"]
    axes = network.plot().axes[0]
    assert len(axes.lines) == kept.sum() and len(axes.texts) == 6
    with pytest.raises(gms.InputError, match=r"gms\.ising"):
        gms.Network(gms.Model(np.eye(3), [1, 2, 3]).fit())


def test_the_ising_simulators_follow_the_model():
    matrix, states = grid_network(4), np.array(list(product([0, 1], repeat=4)))
    chances = softmax(np.einsum("ij,jk,ik->i", states, np.triu(matrix), states))
    padded = np.pad(matrix, (0, 17))
    for table in (
        simulate_ising(matrix, 8000, seed=0),
        simulate_ising(padded, 8000, n_sweeps=15, seed=0),
    ):
        seen = np.bincount(table.to_numpy()[:, :4] @ [8, 4, 2, 1], minlength=16)
        assert stats.chisquare(seen, 8000 * chances).pvalue > 0.001


def mixture(y, z, u, v, r, xi):
    """Given a negative binomial index, the frailties are independent gammas (Kibble)."""
    m, k = np.arange(4000)[:, None], 1 / xi
    parts = [
        stats.nbinom.logpmf(c, k + m, 1 / (1 + rate * xi * (1 - r))) for c, rate in ((y, u), (z, v))
    ]
    return logsumexp(stats.nbinom.logpmf(m, k, 1 - r) + sum(parts), axis=0)


def pairs_of(y, z, u, v, r, xi):
    values = [
        torch.full((len(y), 1), v, dtype=torch.float64) for v in (np.log(u), np.log(v), r, xi)
    ]
    y, z = torch.as_tensor(y), torch.as_tensor(z)
    return CountPairs(y, z, torch.ones_like(y), *(value.requires_grad_() for value in values))


@pytest.mark.parametrize("values", [(1.3, 0.8, 0.5, 0.25), (150, 90, 0.8, 0.1), (20, 3, 0.01, 2.0)])
def test_pair_chances_match_the_mixture_with_finite_gradients(values):
    y, z = np.array(list(product([0, 1, 2, 7, 40, 41, 150, 300], repeat=2))).T
    pairs = pairs_of(y, z, *values)
    np.testing.assert_allclose(-pairs.loss.detach()[:, 0], mixture(y, z, *values), rtol=1e-9)
    by_autograd = torch.autograd.grad(
        pairs.loss.sum(), (pairs.log_u, pairs.log_v, pairs.rho, pairs.xi)
    )
    assert all(slope.isfinite().all() for slope in pairs.slopes)
    torch.testing.assert_close(pairs.slopes, by_autograd, rtol=1e-8, atol=1e-8)


def test_pair_chances_sum_to_one():
    y, z = np.indices((120, 120)).reshape(2, -1)
    chances = (-pairs_of(y, z, 6, 4, 0.7, 0.5).loss).exp().detach()[:, 0].numpy()
    assert chances.sum() == pytest.approx(1, abs=1e-11)
    assert chances @ (y * z) - 24 == pytest.approx(0.7 * 0.5 * 24)


@pytest.mark.parametrize("structure", ["exchangeable", "autoregressive"])
def test_the_frailty_fit_minimises_the_mixtures_loss_and_has_its_sandwich(counts, structure):
    table = counts.to_numpy()[:300, :3]
    fit = gms.gamma_frailty(table, structure=structure).fit()

    def losses(theta):
        total, m = 0, np.arange(80)[:, None]
        for j, k in combinations(range(3), 2):
            r, shape = theta[3] ** (k - j if structure == "autoregressive" else 1), 1 / theta[4]
            chance = 1 / (1 + np.exp(theta[[j, k]]) * theta[4] * (1 - r))
            logs = [
                stats.nbinom.logpmf(table[:, i], shape + m, c)
                for i, c in zip((j, k), chance, strict=True)
            ]
            total -= logsumexp(stats.nbinom.logpmf(m, shape, 1 - r) + sum(logs), axis=0)
        return total

    theta = fit.params.to_numpy()
    scores = sm.tools.numdiff.approx_fprime(theta, losses, centered=True)
    bread = np.linalg.inv(sm.tools.numdiff.approx_hess(theta, lambda t: losses(t).sum()))
    assert list(fit.params.index) == ["x0", "x1", "x2", "rho", "xi"]
    assert in_se(bread @ scores.sum(0), 0, fit.se) < 1e-4
    np.testing.assert_allclose(fit.cov(), bread @ scores.T @ scores @ bread, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("structure", ["exchangeable", "autoregressive"])
def test_simulated_frailties_are_recovered(structure):
    table = simulate_frailty([1, 0.5, 2, 1], 30_000, rho=0.6, xi=0.3, structure=structure, seed=0)
    fit = gms.gamma_frailty(table, structure=structure, max_lag=2).fit()
    assert in_se(fit.params, [1, 0.5, 2, 1, 0.6, 0.3], fit.se) < 3.5 and "5 pairs" in fit.summary()


def test_frailty_draws_are_refits(counts):
    model, times = gms.gamma_frailty(counts), np.random.default_rng(0).poisson(size=1000)
    refit = gms.gamma_frailty(counts.loc[counts.index.repeat(times)]).fit()
    assert in_se(model.solve(times), refit.params, refit.se) < 0.01
    np.testing.assert_allclose(gms.bootstrap(model, 500, seed=0).se, model.fit().se, rtol=0.12)


def test_the_boundary_is_named(counts):
    rng = np.random.default_rng(0)
    opposed = pd.DataFrame({"a": np.sort(counts["x0"]), "b": np.sort(counts["x1"])[::-1]})
    steady = pd.DataFrame(rng.binomial(4, 0.5, (500, 2)), columns=["a", "b"])
    for table, message in [
        (opposed, "rho is 0.000.*'a:b'"),
        (counts.assign(x1=counts["x0"])[["x0", "x1"]], "rho is 1.000.*'x0:x1'"),
        (steady, "xi is.*'a'"),
    ]:
        with pytest.raises(gms.SeparationError, match=message):
            gms.gamma_frailty(table).fit()
    # Every pairing of the counts once, and the equal ones twice: a small positive correlation.
    values = np.sort(counts["x1"])[25::50]
    weak = np.vstack([list(product(values, repeat=2)), np.column_stack([values, values])])
    with pytest.warns(gms.StatisticalWarning, match="near the boundary.*'x0:x1'"):
        gms.gamma_frailty(weak).fit().summary()


def test_own_components_give_what_the_built_in_ones_do(answers):
    table, weights = answers[["a", "b", "d"]], [1, 2, 0.5]
    own = gms.Model.from_components(
        conditional, (table,), 3, component_weights=weights, start=np.zeros(6)
    )
    built_in = gms.ising(table, component_weights=weights)
    np.testing.assert_allclose(own.fit().cov(), built_in.fit().cov(), rtol=1e-7)
    theta, w = built_in.solver.fits[0], torch.rand(1500, dtype=torch.float64)
    drawn = torch.randint(1500, (2, 7)), torch.randint(3, (2, 7)), w[:14].view(2, 7)
    one, other = (model.problem.objective for model in (own, built_in))
    torch.testing.assert_close(*(o.component_variance(theta, w) for o in (one, other)))
    torch.testing.assert_close(
        *(o.component_gradient(w[:12].view(2, 6), *drawn) for o in (one, other))
    )
    with pytest.raises(gms.InputError, match="one loss for each row"):
        gms.Model.from_components(lambda t, k, Y: (t * Y).sum(), (table,), 3, start=np.zeros(3))


@pytest.mark.parametrize("kind", ["ising", "frailty"])
def test_a_generator_learns_a_composite_model(answers, counts, kind, tmp_path):
    model = (
        gms.ising(answers.iloc[:, :4]) if kind == "ising" else gms.gamma_frailty(counts.iloc[:, :2])
    )
    gms.train(model, seed=0, max_steps=100, batch_size=32, width=32).save(tmp_path / "g.gms")
    generator = gms.load(tmp_path / "g.gms", model=model)
    alpha = np.random.default_rng(0).exponential(size=(50, generator.n_groups))
    gaps = (
        generator(alpha) - model.solve(alpha[:, generator.partition])
    ) / model.fit().se.to_numpy()
    assert np.sqrt(np.mean(gaps**2)) < 0.1


def test_labels_never_reverse_an_item(answers):
    words = answers.replace({0: "no", 1: "yes"})
    fit = gms.ising(words.assign(b=words["b"].replace("yes", "Yes"))).fit()
    np.testing.assert_allclose(fit.params, gms.ising(answers).fit().params)
    assert "'Yes' for b" in fit.summary()
    with pytest.raises(gms.InputError, match="reverses edges"):
        gms.ising(words.assign(b=pd.Categorical(words["b"], ["yes", "no"])))


def test_labelled_component_weights_go_by_name(counts):
    table, named = counts.iloc[:, :3], pd.Series({"x1:x2": 0, "x0:x2": 1, "x0:x1": 2})
    fits = [gms.gamma_frailty(table, component_weights=w).fit().params for w in (named, [2, 1, 0])]
    assert fits[0].equals(fits[1])
    with pytest.raises(gms.InputError, match="name each pair"):
        gms.gamma_frailty(table, component_weights=named[:2])


def test_components_from_torch_distributions():
    def normal(theta, k, Y):
        return -torch.distributions.Normal(theta[k], theta[2]).log_prob(
            Y.gather(1, k[:, None])[:, 0]
        )

    Y = np.random.default_rng(0).normal(3, 1, (2500, 2))
    fit = gms.Model.from_components(normal, (Y,), 2, start=[0, 0, 1]).fit()
    np.testing.assert_allclose(fit.params, [*Y.mean(0), (Y - Y.mean(0)).std()], rtol=1e-7)
    Y[2400, 0] = 1e200
    with pytest.raises(gms.InputError, match="row 2400"):
        gms.Model.from_components(normal, (Y,), 2, start=[0, 0, 1])
