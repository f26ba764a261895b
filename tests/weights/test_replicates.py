"""Replicate weights give the variances of R's survey, and all else refuses them."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.linear_model import Lasso, QuantileRegressor
from surveys import R_REPLICATES as R
from surveys import REPLICATED as DATA
from surveys import replicate_factors as factors
from surveys import replicate_table as table

import gms
import resampling

MODELS = {"linear": "y ~ x", "logistic": "event ~ x", "poisson": "count ~ x"}
pytestmark = pytest.mark.filterwarnings("error::gms.StatisticalWarning")


def given(columns="w", kind="Fay", **options):
    return gms.Replicates(columns, kind=kind, rho=0.3 if kind == "Fay" else None, **options)


def model_of(formula="y ~ x", kind="Fay", data=None, **options):
    options = {"weights": "w", "replicates": given(kind=kind)} | options
    return gms.Model.from_formula(formula, table(kind) if data is None else data, **options)


def fay_se(estimate):
    """By a plain loop, for an `estimate(weights)`."""
    return np.std([estimate(DATA["w"].to_numpy() * f) for f in factors("Fay").T], axis=0) / 0.7


@pytest.mark.parametrize("mse", [False, True])
@pytest.mark.parametrize("kind", R)
def test_each_kind_gives_surveys_covariances(kind, mse):
    expected = {key.removesuffix(" mse"): v for key, v in R[kind].items() if ("mse" in key) == mse}
    options = {"kind": kind, "replicates": given(kind=kind, mse=mse)}
    models = {"mean": model_of("y ~ 1", **options)}
    models["domain"] = model_of("y ~ 1", data=table(kind).query("x > -0.5"), **options)
    for loss in MODELS.keys() & expected.keys():
        models[loss] = model_of(MODELS[loss], loss=loss, **options)
    for name, model in models.items():
        for result in (model.fit(), gms.bootstrap(model)):
            assert_allclose(result.cov().to_numpy().ravel(), expected[name], rtol=1e-7)
            assert_allclose(result.se**2, np.diag(result.cov()))
            if name == "mean":
                assert_allclose(result.conf_int().iloc[0], expected["interval"], rtol=1e-8)
                assert f"t({R[kind]['degrees'][0]})" in result.summary()

    means = gms.Model.from_loss(
        lambda theta, values: (values - theta).square().sum(1),
        (DATA[["y", "count"]],),
        start=[0, 0],
        weights=DATA["w"],
        replicates=given(factors(kind), kind, mse=mse, combined=False),
    )
    ratio = gms.bootstrap(means).transform(lambda mean: mean["y"] / mean["count"])
    assert_allclose(ratio.se**2, expected["ratio"], rtol=1e-7)


def test_a_delete_one_jackknife_is_solved_precisely(frame):
    X, n = sm.add_constant(frame[["x", "z"]]).to_numpy(), len(frame)
    replicates = gms.Replicates(1 - np.eye(n), kind="jk1")
    draws = gms.bootstrap(gms.Model(X, frame["event"], loss="logistic", replicates=replicates))
    for row in (0, 7, 299):
        refit = sm.Logit(frame["event"].drop(row), np.delete(X, row, 0)).fit(disp=False, tol=1e-13)
        assert_allclose(draws.samples.loc[row], refit.params, atol=1e-10)


def test_every_way_to_give_the_columns_loses_the_dropped_rows():
    data, names = table().sample(frac=1, random_state=0), list(table().filter(regex=r"w\d"))
    data.loc[[3, 50], "x"], data.loc[9, "w2"] = np.nan, np.nan
    clean, part = data.dropna(), data[names]
    expected = gms.Model(
        sm.add_constant(clean["x"]), clean["y"], weights=clean["w"], replicates=given(clean[names])
    ).fit()
    foreign = pl.DataFrame({name: column.to_numpy() for name, column in data.items()})
    ways = [names, part.columns, "w", r"w\d+", "w[0-9]*", part.sort_index(), part.to_numpy()]
    for columns in [*ways, foreign[names]]:
        assert_allclose(model_of(data=data, replicates=given(columns)).fit().se, expected.se)
    assert_allclose(model_of(data=foreign).fit().se, expected.se)


def test_scales_and_degrees_of_ones_own():
    plain = model_of().fit()
    own = model_of(replicates=given(kind="BRR", scale=1 / 8, rscales=[4 / 0.49] * 8, degrees=30))
    assert_allclose(own.fit().se, 2 * plain.se)
    p = 2 * stats.t.sf(np.abs(plain.params / plain.se / 2), 30)
    assert_allclose(gms.bootstrap(own).pvalues(), p)
    assert_allclose(own.fit().pvalues(), p)


def test_quantiles_penalties_and_composites_match_plain_loops():
    x, y = DATA[["x"]].to_numpy(), DATA["y"]
    for options, peer in (
        ({"loss": gms.Quantile(0.43)}, QuantileRegressor(quantile=0.43, alpha=0)),
        ({"penalty": gms.Lasso(0.1, standardize=False)}, Lasso(0.1, tol=1e-12)),
    ):
        se = fay_se(lambda w, peer=peer: [peer.fit(x, y, w).intercept_, *peer.coef_])
        assert_allclose(gms.bootstrap(model_of(**options)).se, se, rtol=1e-5)
        assert_allclose(model_of(**options).fit().se, se, rtol=1e-5)

    items = table().assign(high=y > 1).drop(columns=["psu", "x", "y", "count"])
    network = gms.ising(items, weights="w", replicates=given())
    cells = 2 * items["event"] + items["high"]
    se = fay_se(lambda w: np.log(np.bincount(cells, w)) @ [1, -1, -1, 1])
    assert gms.bootstrap(network).se["event:high"] == pytest.approx(se, rel=1e-7)


def test_negative_weights_are_served_where_there_is_a_minimum():
    X, weights = sm.add_constant(DATA["x"]).to_numpy(), factors("ACS") * DATA[["w"]].to_numpy()
    score = lambda b, w: (w * (DATA["event"] - special.expit(X @ b))) @ X  # noqa: E731
    roots = [optimize.root(score, [0, 0], (w,), tol=1e-12).x for w in weights.T]
    assert_allclose(gms.bootstrap(model_of("event ~ x", "ACS", loss="logistic")).samples, roots)
    with pytest.raises(gms.InputError, match="replicate weights are negative"):
        gms.bootstrap(model_of(kind="ACS", loss=gms.Quantile(0.5)))


def test_zero_weights_and_counts_give_the_answer_of_the_table_that_they_stand_for():
    data = table().assign(times=np.arange(84) % 3)
    expanded = model_of(data=data.loc[data.index.repeat(data["times"])]).fit().se
    assert_allclose(model_of(data=data, frequency="times").fit().se, expanded)
    with pytest.warns(gms.StatisticalWarning, match="28 rows have a sampling weight of zero"):
        domain = model_of(data=data.assign(w=data["w"] * (data["times"] > 0)))
    assert_allclose(domain.fit().se, model_of(data=data.query("times > 0")).fit().se)


def test_functions_keep_their_range_and_tests_invert_their_intervals():
    model, rows = model_of("event ~ x", loss="logistic"), pd.DataFrame({"x": [-3.0, 0, 4]})
    draws = pickle.loads(pickle.dumps(gms.bootstrap(model)))
    odds, chances = pickle.loads(pickle.dumps(draws.transform(np.exp))), draws.predict(rows)
    assert isinstance(odds, gms.Draws)
    assert_allclose(odds.conf_int(0.999), np.exp(draws.conf_int(0.999)))
    assert_allclose(odds.pvalues(1), draws.pvalues(), rtol=1e-6)
    assert_allclose(odds.se, draws.samples.apply(np.exp).std(ddof=0) / 0.7)
    assert_allclose(chances.conf_int(), model.fit().predict(rows).conf_int())
    assert_allclose(chances.transform(special.logit).conf_int(), special.logit(chances.conf_int()))
    assert_allclose(draws.contrast([1, -2]).conf_int(), model.fit().contrast([1, -2]).conf_int())
    for result in (draws, odds, chances, chances.contrast([1, -1, 0])):
        assert_allclose(result.pvalues(result.conf_int(0.9)["upper"]), 0.1, rtol=1e-6)
        bound = result.conf_int(0.9, alternative="greater")["lower"]
        assert_allclose(result.pvalues(bound, alternative="greater"), 0.1, rtol=1e-6)
    pyplot.close(odds.plot())
    with pytest.warns(gms.StatisticalWarning, match="left open"):
        ratio = draws.transform(lambda b: b["x"] / b["Intercept"]).conf_int()
    assert np.isinf(ratio).any(axis=None)  # the denominator may be zero


def test_the_replicates_are_the_draws():
    model = model_of()
    with pytest.warns(gms.StatisticalWarning, match="8 replicates are its draws"):
        draws = gms.bootstrap(model, 100, seed=1)
    with ThreadPoolExecutor(2) as pool:
        again = gms.bootstrap(pickle.loads(pickle.dumps(model)), 8, executor=pool)
    assert_allclose(again.samples, draws.samples)
    assert_allclose(pickle.loads(pickle.dumps(model.fit())).se, draws.se)


def test_a_replicate_that_fails_is_named():
    model = model_of("y ~ x + I(psu == 3)", "JK1")
    with pytest.warns(gms.ConvergenceWarning, match=r"1 of 14 replicates \('w3'\).*psu == 3"):
        draws = gms.bootstrap(model)
    assert draws.n_failed == 1 and "failed" in draws.summary()
    assert_allclose(draws.se, draws.samples.std(ddof=0) * 13**0.5)
    with pytest.warns(gms.ConvergenceWarning, match="replicates"):
        gms.bootstrap(model_of("y ~ 1", "BRR", table("BRR").query("psu in (1, 3)")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": None}, "do not average to the sampling weights"),
        ({"replicates": given(factors("Fay"))}, "combined=False"),
        ({"replicates": given(combined=False)}, "count twice"),
        ({"replicates": given(kind="brr")}, "0.49 times"),
        ({"kind": "JK1", "loss": gms.Quantile(0.5)}, "Jackknife replicates"),
    ],
)
def test_doubtful_input_is_warned_of(options, message):
    with pytest.warns(gms.StatisticalWarning, match=message):
        gms.bootstrap(model_of(**options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gms.Replicates("w", "fay"), "need rho"),
        (lambda: gms.Replicates("w", "brr", rho=0.3), "goes with"),
        (lambda: gms.Replicates("w", "jackknife"), "kind must be"),
        (lambda: model_of(replicates="w"), "gms.Replicates"),
        (lambda: model_of(replicates=given("rep")), "named 'rep'"),
        (lambda: model_of(replicates=given(["w1", "w99"])), "'w99'"),
        (lambda: model_of(replicates=given(["w1"])), "two replicates"),
        (lambda: model_of(replicates=given(factors("Fay").T)), "rows"),
        (lambda: model_of(replicates=given(kind="jkn")), "need rscales"),
        (lambda: model_of(replicates=given(rscales=[1, 2])), "one for each"),
        (lambda: model_of(cluster="psu"), "cluster"),
        (lambda: gms.Model(DATA["x"], DATA["y"], replicates=given()), "table or array"),
        (lambda: gms.bootstrap(model_of(), scheme="poisson"), "scheme"),
        (lambda: gms.bootstrap(model_of()).conf_int(method="percentile"), "only a variance"),
        (lambda: gms.bootstrap(model_of()).root_quantile(), "only a variance"),
        (lambda: model_of().fit().cov(kind="model"), "replicate"),
        (lambda: gms.double_bootstrap(model_of()), "replicate"),
        (lambda: gms.cross_validate(model_of(penalty=gms.Ridge([1, 2]))), "replicate"),
        (lambda: gms.train(model_of()), "replicate"),
        (lambda: resampling.wild_bootstrap(model_of()), "replicate"),
        (lambda: resampling.parallel_t(model_of()), "replicate"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(gms.InputError, match=message):
        call()
