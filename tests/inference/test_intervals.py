import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from statsmodels.stats.multitest import multipletests

import gms

from designs import logistic_design
from references import R, design, least_squares

METHODS = ["adjusted", "basic", "percentile", "normal", "bc", "bca", "studentized", "calibrated"]


@pytest.fixture(scope="module")
def engel_model(engel):
    return gms.Model.from_formula("foodexp ~ income", engel)


@pytest.fixture(scope="module")
def engel_draws(engel_model):
    return gms.bootstrap(engel_model, 200_000, scheme="multinomial", seed=0)


@pytest.fixture(scope="module")
def double(mild):
    return gms.double_bootstrap(mild, 600, 200, scheme="multinomial", seed=0)


@pytest.mark.parametrize("method", ["normal", "basic", "percentile", "bca"])
def test_engel_intervals_match_r_within_monte_carlo_error(engel_draws, method):
    truth = R["engel"]["linear_slope_multinomial_bootstrap"]
    gap = (engel_draws.conf_int(method=method).loc["income"] - truth[method]).abs()
    # R's ends rest on as many draws as ours.
    assert (gap < 4 * np.sqrt(2) * engel_draws.mc_error(method=method).loc["income"]).all()
    assert engel_draws.se["income"] == pytest.approx(truth["se"], rel=0.01)


def test_bca_of_a_ratio_matches_scipy(frame):
    X, y = design(frame), frame["size"].to_numpy()

    def ratio(rows):
        theta = least_squares(X[rows], y[rows], np.ones(len(rows)))
        return theta[1] / theta[0]

    truth = stats.bootstrap((np.arange(300),), ratio, n_resamples=20_000, vectorized=False, rng=0)
    draws = gms.bootstrap(gms.Model(X, y), 20_000, scheme="multinomial", seed=0)
    draws = draws.transform(lambda b: b["x1"] / b["x0"])
    gap = np.abs(draws.conf_int(method="bca").to_numpy() - truth.confidence_interval)
    assert (gap < 4 * np.sqrt(2) * draws.mc_error(method="bca").to_numpy()).all()


def test_intervals_rebuilt_by_hand(double):
    fit, x, z = (
        double.params.to_numpy(),
        double.samples.to_numpy(),
        stats.norm.ppf([[0.05], [0.95]]),
    )
    q = np.quantile(x, [0.05, 0.95], axis=0)
    levels = stats.norm.cdf(2 * stats.norm.ppf((x < fit).mean(0)) + z)
    expected = {
        "percentile": q,
        "basic": 2 * fit - q[::-1],
        "normal": 2 * fit - x.mean(0) + z * x.std(0, ddof=1),
        "bc": np.transpose([np.quantile(x[:, j], levels[:, j]) for j in range(4)]),
    }
    for method, ends in expected.items():
        np.testing.assert_allclose(double.conf_int(0.9, method).T, ends)
    one_sided = double.conf_int(0.95, "basic", alternative="greater")
    np.testing.assert_allclose(one_sided["lower"], expected["basic"][0])
    assert (one_sided["upper"] == np.inf).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("joint", [False, True])
def test_pvalues_invert_the_interval(double, method, alternative, joint):
    options = {"method": method, "alternative": alternative}
    ends = double.conf_int(0.9, simultaneous=joint, **options)
    end, outward = ("upper", 1) if alternative == "less" else ("lower", -1)
    for step, excluded in ((1e-7, True), (-1e-7, False)):
        p = double.pvalues(ends[end] + outward * step, adjust="max-t" if joint else None, **options)
        assert ((p < 0.1) == excluded).all()


def test_holm_equals_statsmodels(double):
    null = double.params + double.se * [1, 2.2, -2.5, 0.3]
    expected = multipletests(double.pvalues(null), method="holm")[1]
    np.testing.assert_allclose(double.pvalues(null, adjust="holm"), expected)


def test_sup_t_for_independent_terms_is_sidak():
    y = np.random.default_rng(0).uniform(size=4000)
    draws = gms.bootstrap(gms.Model(np.eye(8)[np.arange(4000) % 8], y), 20_000, seed=0)
    band = draws.conf_int(simultaneous=True)
    critical = (band["upper"] - band["lower"]) / (2 * draws.se)
    np.testing.assert_allclose(critical, stats.norm.ppf((1 + 0.95 ** (1 / 8)) / 2), rtol=0.02)


def test_monte_carlo_error_is_the_closed_form_for_normal_draws():
    model = gms.Model(np.ones(1000), np.random.default_rng(0).uniform(size=1000))
    draws = gms.bootstrap(model, 20_000, seed=0)
    expected = np.sqrt(0.025 * 0.975 / 20_000) / stats.norm.pdf(1.96) * draws.se.item()
    np.testing.assert_allclose(draws.mc_error(), expected, rtol=0.3)


def test_piled_draws_fall_back_and_pvalues_respect_the_ties(frame):
    model = gms.Model.from_formula("y ~ x + z", frame, penalty=gms.Lasso(0.15))
    draws = gms.bootstrap(model, 1000, scheme="multinomial", seed=0)
    with pytest.warns(gms.StatisticalWarning, match="'z' are piled"):
        ends = draws.conf_int(method="bca")
    assert ends.loc["z"].equals(draws.conf_int().loc["z"])
    assert ends.loc["z", "upper"] == 0
    assert draws.pvalues()["z"] == 1


def test_too_few_draws_say_how_many_are_needed(double):
    with pytest.warns(gms.StatisticalWarning, match="at least 9999 draws"):
        double.conf_int(0.999)


def test_large_bias_warns():
    draws = gms.bootstrap(gms.Model(*logistic_design(500, 30)[:2], loss="logistic"), 1000, seed=0)
    with pytest.warns(gms.StatisticalWarning, match="bootstrap bias") as caught:
        draws.conf_int(method="basic")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("function", "expected", "labels"),
    [
        (np.exp, np.exp, ["x0", "x1", "x2", "x3"]),
        (lambda b: b["x0"] / b["x3"], lambda x: x[:, :1] / x[:, 3:], ["value"]),
        (lambda b: {"gap": b.iloc[1] - b.iloc[0]}, lambda x: np.diff(x[:, :2]), ["gap"]),
        (lambda b: b - b.mean(), lambda x: x - x.mean(1, keepdims=True), ["x0", "x1", "x2", "x3"]),
        (
            lambda b: b["x1"] * np.all(b["x2"] > 0.1),
            lambda x: x[:, 1:2] * (x[:, 2:3] > 0.1),
            ["value"],
        ),
        (lambda b: max(b), lambda x: x.max(1, keepdims=True), ["value"]),
        (lambda b: b.sum(axis=1), lambda x: x.sum(1, keepdims=True), ["value"]),
        (lambda b: np.eye(2, 4) @ b, lambda x: x[:, :2], ["value0", "value1"]),
    ],
)
def test_transforms(double, function, expected, labels):
    result = double.transform(function)
    np.testing.assert_allclose(result.samples, expected(double.samples.to_numpy()))
    np.testing.assert_allclose(result.params, expected(double.params.to_numpy()[None])[0])
    assert list(result.params.index) == labels


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_transform_that_is_undefined_in_some_draws_is_refused(double):
    with pytest.raises(gms.InputError, match="not finite"):
        double.transform(np.log)


def test_prediction_bands_reuse_the_formula(frame):
    model = gms.Model.from_formula("event ~ center(x) + level", frame, loss="logistic")
    draws = gms.bootstrap(model, 500, seed=0)
    new = pd.DataFrame({"x": [0.0, 2.0], "level": ["c", "c"]}, ["low", "high"])
    rows = np.array([[1, x - frame["x"].mean(), 0, 1] for x in new["x"]])
    band = draws.predict(new).conf_int(method="percentile")
    np.testing.assert_allclose(
        band.T, np.quantile(expit(draws.samples @ rows.T), [0.025, 0.975], axis=0)
    )
    assert list(band.index) == ["low", "high"]
    np.testing.assert_allclose(
        draws.predict(new, scale="link", offset=1).params, rows @ draws.params + 1
    )
    with pytest.raises(gms.InputError, match="do not fit the model"):
        draws.predict(new.assign(level="unseen"))


def test_predictions_that_would_be_wrong_are_refused(frame):
    centred = gms.bootstrap(gms.Model.from_formula("y ~ I(x - x.mean())", frame), 10)
    with pytest.raises(gms.InputError, match="center"):
        centred.predict({"x": [3.0]})
    rates = gms.bootstrap(
        gms.Model.from_formula("count ~ x", frame, loss="poisson", offset="z"), 10
    )
    with pytest.raises(gms.InputError, match="offset"):
        rates.predict(frame[:3])
    np.testing.assert_allclose(
        rates.predict(frame[:3], offset=frame["z"][::-1]).params,
        rates.predict(frame[:3], offset=0).params * np.exp(frame["z"][:3]),
    )


def test_results_show_in_a_notebook_with_names_escaped(frame):
    model = gms.Model(frame[["x"]].rename(columns={"x": "<b>"}), frame["y"])
    for result in (model.fit(), gms.bootstrap(model, 300, seed=0)):
        assert "<table" in result._repr_html_() and "<b>" not in result._repr_html_()
        assert "<b>" in repr(result)
