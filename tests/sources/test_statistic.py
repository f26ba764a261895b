"""Statistics against plain loops, models, closed forms and the mistakes that users make."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import gms

pytestmark = pytest.mark.filterwarnings("ignore:There are only", "ignore:The interval of")
X = np.random.default_rng(0).exponential(size=40)
DESIGNS = [
    {},
    {"weights": "w"},
    {"frequency": "times"},
    {"cluster": "family", "weights": "w", "frequency": "times"},
    {"cluster": ["family", "year"]},
    {"strata": "level", "fpc": 0.3, "weights": "w"},
    {"block": 7},
]


def mean(x, w):
    return np.average(x, weights=w)


def mean_of_y(table, w):
    return np.average(table["y"], weights=w)


def samples(source, n_draws=50, **options):
    return gms.bootstrap(source, n_draws, seed=1, **options).samples.to_numpy()


def close(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-4)


def test_it_equals_a_loop_on_the_same_weights():
    weights = samples(gms.Statistic(lambda x, w: w, X))
    np.testing.assert_allclose(weights.sum(1), len(X), rtol=1e-12)
    function = lambda x, w: np.cov(x, np.log(x), aweights=w)[0, 1]  # noqa: E731
    np.testing.assert_allclose(
        samples(gms.Statistic(function, X))[:, 0], [function(X, w) for w in weights], rtol=1e-12
    )


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_a_mean_has_its_models_draws_under_every_design(frame, design):
    frame["year"] = np.arange(300) % 20
    model = gms.Model.from_formula("y ~ 1", frame, **design)
    batched = lambda d, w: w @ torch.tensor(d["y"].to_numpy()) / w.sum(1)  # noqa: E731
    for scheme in ("moving",) * ("block" in design) + ("bayesian", "poisson"):
        expected = gms.bootstrap(model, 1000, seed=1, scheme=scheme)
        found = gms.bootstrap(
            gms.Statistic(mean_of_y, frame, **design), 1000, seed=1, scheme=scheme
        )
        close(found.samples, expected.samples)
        ratio = np.ptp(found.conf_int().values) / np.ptp(expected.conf_int().values)
        assert 0.88 < ratio < (2.2 if isinstance(design.get("cluster"), list) else 1.12)
    source = gms.Statistic(batched, frame, batched=True, **design)
    close(samples(source), samples(model))


def test_a_total_has_the_designs_standard_error(frame):
    total = gms.Statistic(lambda d, w: w @ d["y"], frame, weights="w", strata="level")
    parts = (frame["w"] * frame["y"]).groupby(frame["level"])
    draws = gms.bootstrap(total, 2000, seed=0)
    assert draws.params.item() == pytest.approx(parts.sum().sum())
    assert draws.se.item() == pytest.approx((parts.var() @ parts.size()) ** 0.5, rel=0.05)


def test_replicates_give_the_jackknifes_closed_form():
    replicates = gms.Replicates((1 - np.eye(40)) * 40 / 39, kind="jk1")
    draws = gms.bootstrap(gms.Statistic(mean, X, replicates=replicates))
    assert draws.se.item() == pytest.approx(X.std(ddof=1) / 40**0.5, rel=1e-9)


@pytest.mark.parametrize(
    "design", [{}, {"frequency": "times"}, {"cluster": "family"}, {"block": 7}]
)
def test_resampled_rows_are_multinomial_weights(frame, design):
    source = gms.Statistic(lambda rows: rows["y"].mean(), frame, resample=True, **design)
    close(samples(source), samples(gms.Statistic(mean_of_y, frame, **design), scheme="multinomial"))


@pytest.mark.parametrize("labels", [int, str, "category"])
def test_copies_of_a_cluster_stay_apart(frame, labels):
    table = frame.assign(family=frame["family"].astype(labels))

    def of_means(rows):
        assert rows.index.is_unique and (rows.groupby("family", observed=True).size() == 5).all()
        return rows.groupby("family", observed=True)["y"].mean().mean()

    expected = samples(gms.Statistic(mean_of_y, table, cluster="family"), 9, scheme="multinomial")
    for cluster in ("family", table["family"].to_numpy()):
        close(samples(gms.Statistic(of_means, table, resample=True, cluster=cluster), 9), expected)


@pytest.mark.parametrize("scheme", ["multinomial", "moving"])
def test_resampled_blocks_keep_their_order(scheme):
    steps = lambda t: np.mean(np.diff(t) == 1)  # noqa: E731
    source = gms.Statistic(steps, np.arange(400), resample=True, block=20)
    assert samples(source, scheme=scheme).min() > 0.9


def test_resampled_strata_keep_their_sizes(frame):
    def sizes(rows):
        return {"a": (rows["level"] == "a").sum(), "y": rows["y"].mean()}

    found = samples(gms.Statistic(sizes, frame, resample=True, strata="level"))
    assert (found[:, 0] == (frame["level"] == "a").sum()).all()
    with pytest.warns(gms.StatisticalWarning, match="0.89 times"):
        gms.Statistic(sizes, frame, resample=True, strata="family")


def test_resampling_refuses_what_counts_cannot_stand_for(frame):
    function = lambda rows: rows["y"].mean()  # noqa: E731
    for design in ({"weights": "w"}, {"fpc": 0.5}, {"cluster": ["family", "times"]}):
        with pytest.raises(gms.InputError, match="leave out resample=True"):
            gms.Statistic(function, frame, resample=True, **design)
    with pytest.raises(gms.InputError, match="whole counts"):
        gms.bootstrap(gms.Statistic(function, frame, resample=True), scheme="bayesian")


def test_a_function_that_ignores_its_weights_is_caught():
    with pytest.raises(gms.InputError, match="ignores w"):
        gms.Statistic(lambda x, w: x.mean(), X)
    with pytest.raises(gms.InputError, match="ignores its"):
        gms.Statistic(lambda rows: X.mean(), X, resample=True)
    with pytest.warns(gms.StatisticalWarning, match="do not move 'median'"):
        gms.Statistic(lambda x, w: {"mean": mean(x, w), "median": np.median(x)}, X)
    noise = np.random.default_rng(0)
    with pytest.warns(gms.StatisticalWarning, match="two answers"):
        gms.Statistic(lambda x, w: mean(x, w) + noise.normal(), X)
    median = lambda x, w: np.quantile(x, 0.5, weights=w, method="inverted_cdf")  # noqa: E731
    assert gms.Statistic(median, np.arange(3000) % 3).params.item() == 1


@pytest.mark.parametrize("above", [0, 6])
def test_a_function_may_write_to_its_data_and_weights(frame, above):
    def spoiling(table, w):
        value = mean_of_y(table, w)
        if w[:20].max() > above:
            table["y"] += 1
        w[:] = 0
        return value

    before = frame.copy()
    close(
        samples(gms.Statistic(spoiling, frame), 128), samples(gms.Statistic(mean_of_y, frame), 128)
    )
    assert frame.equals(before)


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_values_are_matched_by_name(container):
    def both(x, w):
        pairs = [("small", mean(x, w)), ("large", 100 + mean(x, w))]
        return container(dict(pairs[:: -1 if w[0] > 1 else 1]))

    found = gms.bootstrap(gms.Statistic(both, X), 50, seed=0).samples
    close(found["large"] - found["small"], 100)


@pytest.mark.parametrize(
    ("fault", "shown"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: np.array([1, np.nan]), "'value1' is NaN"),
        (lambda: 1.0, "gave 'value', and on the full data"),
        (lambda: np.ones(1), "gave 'value', and on the full data"),
    ],
)
def test_failed_draws_are_counted_and_explained(fault, shown):
    source = gms.Statistic(lambda x, w: fault() if w[0] > 2 else w[:2] * x[:2], X)
    n_high = (samples(gms.Statistic(lambda x, w: w[0], X), 300) > 2).sum()
    with pytest.warns(gms.ConvergenceWarning, match=f"{n_high} of 300 draws failed.*{shown}"):
        draws = gms.bootstrap(source, 300, seed=1)
    assert draws.n_failed == n_high > 0 and np.isfinite(draws.conf_int().values).all()


def test_a_batch_loses_only_the_draws_at_fault(mild):
    def odds_ratio(_, w):
        if (w[:, 0] > 3).any():
            raise RuntimeError("too heavy")
        return {"odds": mild.solve(w)[:, 1].exp()}

    with pytest.warns(gms.ConvergenceWarning, match="too heavy"):
        found = gms.bootstrap(gms.Statistic(odds_ratio, np.arange(400), batched=True), 60, seed=1)
    assert 0 < found.n_failed < 10
    expected = np.exp(samples(mild, 60)[found.samples.index, 1])
    np.testing.assert_allclose(found.samples["odds"], expected, rtol=1e-3)


def test_a_batch_must_keep_its_draws_apart():
    x = torch.tensor(X, dtype=torch.float32)
    with pytest.raises(gms.InputError, match="other rows of w"):
        gms.Statistic(lambda x, w: w @ x / w.sum(), x, batched=True)
    for function in (lambda x, w: torch.stack([w @ x, w @ x**2]), lambda x, w: (w * x).sum()):
        with pytest.raises(gms.InputError, match="a row for each"):
            gms.Statistic(function, x, batched=True)


@pytest.mark.parametrize(("n_rows", "tolerance"), [(40, 1e-4), (3000, 0.25)])
def test_influence_is_learnt_even_from_fewer_draws_than_rows(n_rows, tolerance):
    x = np.random.default_rng(0).normal(size=n_rows)
    x[0] = n_rows**0.5
    found = gms.bootstrap(gms.Statistic(mean, x), 1000, seed=0)._origin.acceleration.item()
    exact = ((x - x.mean()) ** 3).sum() / 6 / ((x - x.mean()) ** 2).sum() ** 1.5
    assert found == pytest.approx(exact, rel=tolerance)


def test_executors_pickles_and_the_double_bootstrap():
    source = gms.Statistic(lambda x, w: {"mean": mean(x, w), "log": mean(np.log(x), w)}, X)
    draws = gms.bootstrap(source, 300, seed=1)
    with ThreadPoolExecutor(2) as pool:
        twin = pickle.loads(pickle.dumps(source))
        assert np.array_equal(samples(twin, 300, executor=pool), draws.samples)
    assert pickle.loads(pickle.dumps(draws)).conf_int().equals(draws.conf_int())
    assert draws.plot().axes
    double = gms.double_bootstrap(gms.Statistic(np.mean, X, resample=True), 200, 10, seed=1)
    expected = gms.double_bootstrap(
        gms.Model(np.ones(40), X), 200, 10, seed=1, scheme="multinomial"
    )
    close(double.conf_int(method="studentized"), expected.conf_int(method="studentized"))
    assert np.isfinite(double.conf_int().values).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gms.bootstrap(X, np.median), r"gms.Statistic\(np.median, x, resample=True\)"),
        (lambda: gms.Statistic(np.median, X), "pass resample=True"),
        (lambda: gms.Statistic(X, np.median), "function first"),
        (lambda: gms.Statistic(mean, np.append(X, np.nan)), "not finite"),
        (lambda: gms.Statistic(lambda x, w: None, X), "real numbers"),
        (lambda: gms.Statistic(mean, (X, X[1:])), "same rows"),
        (lambda: gms.Statistic(mean, X, cluster="school"), "no table"),
        (lambda: gms.Statistic(mean, X, cluster=[None] + [1, 2, 3] * 13), "missing value"),
        (lambda: gms.cross_validate(gms.Statistic(mean, X)), "gms.Model"),
    ],
)
def test_refusals_say_what_works(call, message):
    with pytest.raises(gms.InputError, match=message):
        call()
