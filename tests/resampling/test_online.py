"""Parallel-t and random scaling."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import gms
import resampling
from gms.basics.seeds import random_source
from resampling.common.pivots import RandomScaling
from resampling.online.runs import PathSums

from designs import logistic_design
from references import R, in_se

METHODS = [resampling.parallel_t, resampling.random_scaling]


def test_given_runs_get_the_t_interval():
    runs = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), columns=list("abc"))
    result, test = resampling.from_runs(runs), stats.ttest_1samp(runs, 0)
    np.testing.assert_allclose(result.conf_int(0.9999).T, test.confidence_interval(0.9999))
    np.testing.assert_allclose(
        result.conf_int(0.97, simultaneous=True).T, test.confidence_interval(0.99)
    )
    np.testing.assert_allclose(result.pvalues(), test.pvalue)
    np.testing.assert_allclose(result.pvalues(adjust="bonferroni"), np.minimum(3 * test.pvalue, 1))
    np.testing.assert_allclose(result.se, runs.sem())
    paired = stats.ttest_rel(runs["a"], runs["c"]).confidence_interval()
    for weights in ([1, 0, -1], {"c": -1, "a": 1}, pd.DataFrame({"a": [1], "c": [-1]})):
        np.testing.assert_allclose(result.contrast(weights).conf_int().iloc[0], paired)
    tensors = [torch.tensor(row, requires_grad=True) for row in runs.to_numpy()]
    np.testing.assert_allclose(resampling.from_runs(tensors).params, runs.mean())
    for bad in ({"d": 1}, [1, 2]):
        with pytest.raises(gms.InputError):
            result.contrast(bad)
    with pytest.raises(gms.InputError, match="two runs"):
        resampling.from_runs([[1.0, 2.0]])


def test_random_scaling_critical_values():
    pivot = RandomScaling()
    found = [pivot.critical(chance) for chance in (0.2, 0.1, 0.05, 0.01, 0.001)]
    np.testing.assert_allclose(found, [3.875, 5.323, 6.747, 10.017, 14.659], atol=6e-4)
    assert pivot.tail(np.array([pivot.critical(1e-12)])) == pytest.approx(1e-12, rel=1e-6)
    assert pivot.tail(np.array([0, np.inf])).tolist() == [1, 0]


def test_running_sums_give_the_scaling_matrix():
    iterates = np.random.default_rng(0).normal(size=(50, 2))
    totals, s, sums = iterates.cumsum(0), np.arange(1, 51), PathSums()
    for count, total in zip(s, totals, strict=True):
        sums = sums.add(torch.from_numpy(total), int(count), 1)
    gaps = s[:, None] * (totals / s[:, None] - iterates.mean(0))
    np.testing.assert_allclose(
        sums.scaling(torch.from_numpy(totals[-1]), 50), gaps.T @ gaps / 50**3
    )


def test_the_papers_recipe_is_a_plain_loop():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(320, 2)), rng.normal(size=320)
    # The first rows are shuffled as the seed says, and the rest come as they are.
    order = np.r_[random_source(0, 0).choice(100, 100, replace=False), 100:320]
    result = resampling.parallel_t(gms.Model(X[:100], y[:100]), 4, preset="paper", seed=0)
    result.update(X[100:], y[100:])
    runs = []
    for run in range(4):
        theta, path = np.zeros(2), []
        for t, row in enumerate(order[run::4], start=1):
            theta = theta - 0.5 * t**-0.505 * (X[row] @ theta - y[row]) * X[row]
            path.append(theta)
        runs.append(np.mean(path, axis=0))
    np.testing.assert_allclose(
        result.conf_int().T, stats.ttest_1samp(runs, 0).confidence_interval()
    )


@pytest.mark.parametrize("method", METHODS)
def test_raw_rand_columns_in_file_order(visits, method):
    result, case = method(visits, seed=0), R["randhie"][0]
    assert in_se(result.params, list(case["params"].values()), case["se_hc0"]) < 1
    widths = np.diff(result.conf_int())[:, 0] / (3.92 * np.array(case["se_hc0"]))
    assert 0.9 < widths.mean() < 1.7
    assert result.n_rows == 20190 and hasattr(result, "se") == (method is resampling.parallel_t)


@pytest.mark.parametrize("method", METHODS)
def test_coverage_where_sgd_is_biased(method):
    """On this design the plain mean of six runs covers about 60% of the time."""
    covered = []
    for seed in range(30):
        X, y, theta = logistic_design(12_000, 20, seed)
        ends = method(gms.Model(X, y, loss="logistic"), seed=seed).conf_int()
        covered.append((ends["lower"] < theta) & (theta < ends["upper"]))
    assert 0.9 < np.mean(covered) < 0.985


@pytest.fixture(scope="module")
def stream():
    rng, n = np.random.default_rng(0), 20_000
    table = pd.DataFrame({"x": rng.normal(50, 10, n), "level": rng.choice(list("abc"), n)})
    chance = 1 / (1 + np.exp(2 - 0.04 * table["x"] - 0.5 * (table["level"] == "b")))
    table["y"] = np.where(rng.random(n) < chance, "yes", "no")
    return table.assign(w=rng.uniform(1, 5, n), t=rng.uniform(1, 2, n))


def first_rows(stream):
    options = {"loss": "logistic", "weights": "w", "offset": "np.log(t)"}
    return gms.Model.from_formula("y ~ scale(x) + level", stream[:1000], **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_stream_reaches_the_full_fit_however_it_is_cut(stream, method):
    model = first_rows(stream)
    at_once = method(model, seed=0).update(stream[1000:])
    result = method(model, seed=0)
    for start, stop in [(1000, 1001), (1001, 1001), (1001, 1004), (1004, 7000), (7000, 20_000)]:
        result.update(stream[start:stop]).conf_int()
    np.testing.assert_allclose(result.conf_int(), at_once.conf_int(), rtol=1e-9)

    x = (stream["x"] - stream["x"][:1000].mean()) / stream["x"][:1000].std()
    X = np.column_stack([np.ones(len(x)), x, stream["level"] == "b", stream["level"] == "c"])
    options = {"var_weights": stream["w"], "offset": np.log(stream["t"])}
    fit = sm.GLM(1.0 * (stream["y"] == "yes"), X, sm.families.Binomial(), **options)
    fit = fit.fit(cov_type="HC0")
    assert in_se(result.params, fit.params, fit.bse) < 0.3


def test_a_stream_takes_constant_memory():
    rng = np.random.default_rng(0)
    result = resampling.random_scaling(gms.Model(rng.normal(size=(1000, 2)), rng.normal(size=1000)))
    for _ in range(5):
        result.update(rng.normal(size=(40_000, 2)), rng.normal(size=40_000))
        assert len(pickle.dumps(result._runs)) < 20_000
    assert result.n_rows == 201_000


def test_a_stream_drops_incomplete_rows_and_refuses_strange_ones(stream):
    result, chunk = resampling.parallel_t(first_rows(stream), 2, seed=0), stream[1000:1010].copy()
    chunk.loc[1000, "x"], chunk.loc[1001, "y"], chunk.loc[1002, "w"] = np.nan, None, np.nan
    chunk.loc[1003, "w"] = 0
    assert result.update(chunk).update(chunk[:3]).n_rows == 1006
    before = result.params
    for column, value in (("level", "d"), ("y", "maybe"), ("w", -1.0), ("x", np.inf)):
        with pytest.raises(gms.InputError):
            result.update(stream[2000:2100].assign(**{column: value}))
    assert result.update(chunk[:0]).params.equals(before)


def test_arrays_need_what_the_model_had(mild):
    result, (X, y, _) = resampling.parallel_t(mild), logistic_design(50, 4)
    for data, options in [
        ((X,), {}),
        ((X[:, :3], y), {}),
        ((X, y + 5), {}),
        ((X, y), {"offset": y}),
    ]:
        with pytest.raises(gms.InputError):
            result.update(*data, **options)


def test_a_drifting_stream_gets_a_warning():
    y = np.random.default_rng(0).normal(size=6000) + np.linspace(0, 1, 6000)
    result = resampling.parallel_t(gms.Model(np.ones(1000), y[:1000]), seed=0)
    with pytest.warns(gms.StatisticalWarning, match="random order"):
        result.update(np.ones(5000), y[1000:])


def test_too_large_a_step_is_halved_or_refused(visits):
    case = R["randhie"][0]
    result = resampling.parallel_t(visits, step=30, seed=0)
    assert (np.abs(result.params - list(case["params"].values())) < 5 * result.se).all()
    with pytest.raises(gms.ConvergenceError, match="diverged"):
        resampling.parallel_t(visits, preset="paper", seed=0)


def test_quantiles():
    y = np.random.default_rng(0).uniform(size=30_000)
    result = resampling.parallel_t(
        gms.Model(np.ones(len(y)), y, loss=gms.Quantile(0.2)), 30, seed=0
    )
    se = (0.16 / len(y)) ** 0.5
    assert result.params.item() == pytest.approx(np.quantile(y, 0.2), abs=0.5 * se)
    assert result.se.item() == pytest.approx(se, rel=0.4)
    with pytest.warns(gms.StatisticalWarning, match="kernel estimate"):
        resampling.parallel_t(gms.Model(np.ones(500), y[:500], loss=gms.Quantile(0.2)))


def test_the_papers_recipe_warns_when_it_has_not_arrived():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(3000), rng.normal(size=3000) / 30])
    model = gms.Model(X, 30 * X[:, 1] + rng.normal(size=3000))
    with pytest.warns(gms.StatisticalWarning, match="'x1'.*not converged"):
        resampling.parallel_t(model, preset="paper", seed=0)


def test_very_many_runs_give_the_standard_error_of_a_mean():
    y = np.random.default_rng(0).normal(size=6000)
    result = resampling.parallel_t(gms.Model(np.ones(6000), y), 1200, seed=0)
    assert result.se.item() == pytest.approx(stats.sem(y), rel=0.06)
    assert result.pvalues({"x0": result.params.item()}).item() == 1


def test_new_rows_are_read_by_name_or_refused(frame):
    data = (frame[["x", "z"]], frame["y"])
    own = gms.Model.from_loss(lambda b, X, y: (y - X @ b) ** 2, data, start=[0, 0])
    in_order = resampling.parallel_t(own, seed=0).update(*data)
    swapped = resampling.parallel_t(own, seed=0).update(frame[["z", "x"]], frame["y"])
    assert in_order.params.equals(swapped.params)
    result = resampling.random_scaling(gms.Model.from_formula("y ~ x", frame))
    assert result.update({"y": 1.0, "x": 2.0}).update(frame.iloc[0]).n_rows == 302
    counted = gms.Model.from_formula("y ~ x", frame.assign(times=1), frequency="times")
    with pytest.raises(gms.InputError, match="frequency"):
        resampling.parallel_t(counted).update(frame)
