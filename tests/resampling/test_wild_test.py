"""The wild cluster test, against wildboottest and plain loops."""

import json
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from clustered import clustered

import gms
from resampling import wild_test

CASES = json.loads((Path(__file__).parents[1] / "data" / "wildboottest.json").read_text())
FORMULA = "y ~ x + z + treated"


def model_of(data, formula=FORMULA, **options):
    return gms.Model.from_formula(formula, data, **{"cluster": "g"} | options)


@pytest.mark.filterwarnings("ignore:.*rests on about")
@pytest.mark.parametrize(("n_clusters", "formula", "term", "factors", "variant", "p"), CASES)
def test_pvalues_equal_wildboottests(n_clusters, formula, term, factors, variant, p):
    model = model_of(clustered(n_clusters), formula)
    test = wild_test(model, term, n_draws=49_999, factors=factors, variant=variant)
    error = 3.5 * np.sqrt(p * (1 - p) * (1 / 49_999 + 1 / 199_999))
    if test.n_draws < 49_999:  # all patterns: only the two that tie with the sample may differ
        error = 2 / test.n_draws * (variant == "WCR-C") + 1e-12
    assert test.pvalue == pytest.approx(p, abs=error)


def looped(X, y, groups):
    """WCR-S for the last column, with a refit for each cluster left out and each pattern."""
    labels, inverse = np.unique(groups), np.linalg.pinv(X)
    members = groups == labels[:, None]

    def size(response):
        beta = inverse @ response
        return abs(beta[-1]) / np.linalg.norm(members @ (inverse[-1] * (response - X @ beta)))

    residuals = y.copy()
    for own in members:
        residuals[own] -= X[own, :-1] @ np.linalg.lstsq(X[~own, :-1], y[~own])[0]
    patterns = product([-1, 1], repeat=len(labels))
    return np.mean([size(residuals * (signs @ members)) >= size(y) for signs in patterns])


@pytest.mark.parametrize("cluster", ["g", None])
def test_weighted_least_squares_equals_a_loop(cluster):
    data = clustered(9) if cluster else clustered()[:10]
    X, root = sm.add_constant(data[["x", "z"]].to_numpy()), np.sqrt(data["w"].to_numpy())
    groups, y = data["g"].to_numpy() if cluster else np.arange(10), data["y"] - 0.3 * data["z"]
    model = model_of(data, "y ~ x + z", weights="w", cluster=cluster)
    expected = looped(X * root[:, None], y.to_numpy() * root, groups)
    assert wild_test(model, "z", 0.3, factors="rademacher").pvalue == expected


@pytest.mark.parametrize(
    ("response", "loss", "family"),
    [("count", "poisson", sm.families.Poisson()), ("event", "logistic", sm.families.Binomial())],
)
def test_a_glm_equals_a_loop_on_its_restricted_scores(response, loss, family):
    data = clustered(9)
    X, y = sm.add_constant(data[["x", "z"]].to_numpy()), data[response].to_numpy()
    mean = sm.GLM(y, X[:, :-1], family, offset=0.2 * X[:, -1]).fit(tol=1e-12).mu
    root = np.sqrt(family.variance(mean))
    expected = looped(X * root[:, None], (y - mean) / root, data["g"].to_numpy())
    model = model_of(data, f"{response} ~ x + z", loss=loss)
    assert wild_test(model, "z", 0.2, factors="rademacher").pvalue == expected


@pytest.mark.parametrize(("response", "loss"), [("y", "linear"), ("count", "poisson")])
def test_the_interval_inverts_the_test(response, loss):
    model = model_of(clustered(20), f"{response} ~ x + z", loss=loss)
    test = pickle.loads(pickle.dumps(wild_test(model, "z", n_draws=999)))
    lower, upper = test.conf_int(0.9).loc["z"]
    for end, outward in [(lower, -1e-5), (upper, 1e-5)]:
        inside, outside = (wild_test(model, "z", end + s, 999).pvalue for s in (-outward, outward))
        assert outside <= 0.1 < inside
    assert test.summary(0.9).table.loc["z", ["lower", "p"]].tolist() == [lower, test.pvalue]


@pytest.mark.parametrize("cluster", ["g", None])
def test_frequencies_give_the_expanded_table(cluster):
    data = clustered(13) if cluster else clustered()[:40]
    data = data.assign(times=data["times"] * (data["g"] != 3))
    expanded = data.loc[data.index.repeat(data["times"])]
    short = wild_test(model_of(data, frequency="times", cluster=cluster), "z")
    long = wild_test(model_of(expanded, cluster=cluster), "z")
    assert short.statistic == pytest.approx(long.statistic)
    assert short.pvalue == pytest.approx(long.pvalue, abs=0 if cluster else 0.025)


def test_a_contrast_is_a_term_of_another_design_in_any_units():
    data = clustered()
    contrast = wild_test(model_of(data), {"x": 1, "z": -1})
    term = wild_test(model_of(data, "I(y / 1e9) ~ x + I(1e6 * (x + z)) + treated"), "x")
    assert contrast.pvalue == term.pvalue
    np.testing.assert_allclose(contrast.conf_int(), 1e9 * term.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"loss": "poisson"}], ids=str)
def test_absorbed_effects_equal_their_dummies(options):
    formulas = ["count ~ x + z | g + times", "count ~ x + z + C(g) + C(times)"]
    models = [model_of(clustered(), formula, **options) for formula in formulas]
    absorbed, dummies = (wild_test(model, "z", n_draws=499).summary().table for model in models)
    np.testing.assert_allclose(absorbed, dummies, rtol=1e-5)


def test_one_treated_cluster_is_named(recwarn):
    model = model_of(clustered(40, n_treated=1))
    wild_test(model, "x")
    assert not recwarn.list
    with pytest.warns(gms.StatisticalWarning, match=r"'treated' rests on about 1\.\d of the"):
        wild_test(model, "treated")


def test_too_few_patterns_give_the_whole_line():
    test = wild_test(model_of(clustered()), "x", n_draws=9)
    with pytest.warns(gms.StatisticalWarning, match="whole line"):
        assert np.isinf(test.conf_int()).all(axis=None)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, ["nope"], "no term 'nope'"),
        ({}, [["x", "z"]], "one term's name"),
        ({}, [{"x": 0}], "not all zero"),
        ({}, ["x", np.nan], "finite"),
        ({"cluster": ["g", "times"]}, ["x"], "two-way"),
        ({"strata": "treated"}, ["x"], "strata"),
        ({"loss": gms.Quantile(0.5)}, ["x"], "does not apply"),
        ({"formula": "y ~ C(g)"}, ["C(g)[T.1]"], "fitted exactly"),
    ],
)
def test_refusals(options, arguments, message):
    with pytest.raises(gms.InputError, match=message):
        wild_test(model_of(clustered(), **options), *arguments)
