import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from scipy.optimize import least_squares as scipy_least_squares

import gms

from references import GLMS, R, design, in_se

families, links = sm.families, sm.families.links


@pytest.mark.parametrize("case", R["randhie"], ids=lambda case: case["loss"])
def test_rand_hie_fits_equal_r(case, rand):
    data = rand[rand["meddol"] > 0] if case["loss"] == "gamma" else rand
    options = {"loss": case["loss"], "offset": case.get("offset")}
    model = gms.Model.from_formula(case["formula"], data, **options)
    fit = model.fit()
    assert model.n_rows == case["n"]
    assert in_se(fit.params, list(case["params"].values()), fit.se) < 1e-6
    if "se_hc0" in case:
        clustered = gms.Model.from_formula(case["formula"], data, cluster="zper", **options)
        np.testing.assert_allclose(fit.se, case["se_hc0"], rtol=1e-6)
        np.testing.assert_allclose(clustered.fit().se, case["se_cluster"], rtol=1e-6)


@pytest.mark.parametrize(("response", "loss", "family"), GLMS, ids=lambda value: str(value)[:9])
def test_weighted_fits_with_an_offset_equal_statsmodels(frame, response, loss, family):
    X, y, offset, w = (
        design(frame),
        frame[response],
        frame["z"] ** 2,
        frame["w"] / frame["w"].mean(),
    )
    peer = sm.GLM(y, X, family, offset=offset, var_weights=w)
    truth = peer.fit(tol=1e-12, tol_criterion="params")
    fit = gms.Model(X, y, loss=loss, offset=offset, weights=frame["w"]).fit()
    assert in_se(fit.params, truth.params, truth.bse) < 1e-6
    theta = truth.params.to_numpy()
    effects = peer.score_obs(theta, scale=1) @ np.linalg.inv(
        peer.hessian(theta, scale=1, observed=True)
    )
    np.testing.assert_allclose(fit.cov(), effects.T @ effects, rtol=1e-6)


@pytest.mark.parametrize("delta", [0.05, 1.0, 100.0])
def test_huber_equals_scipy(frame, delta):
    X, y = design(frame), frame["y"].to_numpy()
    tight = {"xtol": 1e-15, "ftol": None, "gtol": 1e-14, "max_nfev": 10_000}
    truth = scipy_least_squares(
        lambda b: X @ b - y, np.zeros(3), lambda b: X, loss="huber", f_scale=delta, **tight
    )
    np.testing.assert_allclose(
        gms.Model(X, y, loss=gms.Huber(delta)).fit().params, truth.x, atol=1e-7
    )


@pytest.mark.parametrize(("response", "loss", "family"), GLMS, ids=lambda value: str(value)[:9])
def test_model_covariances_equal_statsmodels(frame, response, loss, family):
    X, y = design(frame), frame[response]
    truth = sm.GLM(y, X, family, freq_weights=frame["times"]).fit(tol=1e-12, tol_criterion="params")
    fit = gms.Model(X, y, loss=loss, frequency=frame["times"]).fit()
    np.testing.assert_allclose(fit.cov(kind="model"), truth.cov_params(), rtol=1e-6)


def test_a_likelihood_that_does_not_fit_warns(frame, visits):
    squares = gms.Model.from_loss(lambda b, y: (y - b) ** 2 / 2, (10 * frame["y"],), start=[0])
    with pytest.warns(gms.StatisticalWarning, match="trust the loss"):
        squares.fit().conf_int(method="profile")
    with pytest.warns(gms.StatisticalWarning, match="Overdispersion"):
        visits.fit().cov(kind="model")
    with pytest.raises(gms.InputError, match="no scale"):
        gms.Model.from_formula("event ~ x", frame, loss="logistic", weights="w").fit().cov(
            kind="model"
        )


def test_high_leverage_warns(frame):
    with pytest.warns(gms.StatisticalWarning, match="5 degrees of freedom on 20"):
        gms.Model.from_formula("y ~ x + z + level", frame[:20]).fit().cov()
    frame.loc[7, "level"] = "alone"
    model = gms.Model.from_formula("y ~ level", frame)
    for question in (model.fit().cov, lambda: gms.bootstrap(model, 10)):
        with pytest.warns(gms.StatisticalWarning, match="exactly through row 7"):
            question()


def test_own_loss_may_step_outside_a_distributions_range():
    y = np.random.default_rng(0).gamma(2, 3, 200)
    model = gms.Model.from_loss(
        lambda t, y: -torch.distributions.Gamma(t[0], t[1]).log_prob(y), (y,), start=[1, 1]
    )
    shape, _, scale = stats.gamma.fit(y, floc=0)
    np.testing.assert_allclose(model.fit().params, [shape, 1 / scale], rtol=1e-6)


def test_own_loss_takes_integers_as_numbers_and_as_indices(frame):
    year, group, y = np.arange(1700, 2000), np.arange(300) % 2, frame["y"]
    model = gms.Model.from_loss(
        lambda t, a, g, y: (y - t[g] - t[2] * a.log()) ** 2, (year, group, y), start=[0, 0, 0]
    )
    truth = sm.OLS(y, np.column_stack([np.eye(2)[group], np.log(year)])).fit()
    assert in_se(model.fit().params, truth.params, truth.bse) < 1e-6


def test_a_tiny_huber_threshold_warns_about_the_sandwich(engel):
    fit = gms.Model.from_formula("foodexp ~ income", engel, loss=gms.Huber(1.345)).fit()
    with pytest.warns(gms.StatisticalWarning, match="response's units"):
        fit.cov()


@pytest.mark.parametrize("start", [0.0, 3.0, -8.0])
def test_own_loss_equals_statsmodels_from_any_start(frame, start):
    def poisson(theta, X, y):
        return (X @ theta).exp() - y * (X @ theta)

    X, y = design(frame), frame["count"]
    fit = gms.Model.from_loss(poisson, (X, y), start=[start] * 3, terms=list("abc")).fit()
    truth = sm.Poisson(y, X).fit(disp=0, cov_type="HC0")
    assert list(fit.params.index) == list("abc")
    assert in_se(fit.params, truth.params, truth.bse) < 1e-6
    np.testing.assert_allclose(fit.se, truth.bse, rtol=1e-6)


def test_own_loss_may_be_non_convex_and_branch_on_values(frame):
    def normal(theta, y):
        log_sd = theta[1] if theta[1].item() < 50 else 50 + 0 * theta[1]
        return log_sd + ((y - theta[0]) / log_sd.exp()) ** 2 / 2

    y = frame["y"].to_numpy() * 100 + 1000
    fit = gms.Model.from_loss(normal, (y,), start=torch.zeros(2)).fit()
    np.testing.assert_allclose(fit.params, [y.mean(), np.log(y.std())], rtol=1e-9)
    np.testing.assert_allclose(np.diag(fit.cov(kind="model")), [y.var() / 300, 1 / 600], rtol=1e-6)


@pytest.mark.parametrize("loss", ["poisson", "linear", gms.Quantile(0.3), gms.Huber(1.0)], ids=str)
@pytest.mark.parametrize("cluster", [None, "family"])
def test_frequency_gives_the_expanded_table(frame, loss, cluster):
    formula, options = "size ~ x + level", {"loss": loss, "cluster": cluster}
    short = gms.Model.from_formula(formula, frame, frequency="times", **options).fit()
    long = gms.Model.from_formula(
        formula, frame.loc[frame.index.repeat(frame["times"])], **options
    ).fit()
    pd.testing.assert_frame_equal(short.summary().table, long.summary().table, rtol=1e-4)


def test_stratified_sandwich_is_the_closed_form_for_a_mean(frame):
    fit = gms.Model.from_formula("y ~ 1", frame, strata="level").fit()
    within = frame["y"] - frame.groupby("level")["y"].transform("mean")
    n = frame.groupby("level")["y"].transform("size")
    assert fit.se.item() == pytest.approx(np.sqrt((within**2 * n / (n - 1)).sum()) / len(frame))


@pytest.mark.filterwarnings("ignore:.*trust the loss")
@pytest.mark.parametrize("case", R["profile"], ids=lambda case: case["loss"])
def test_profile_intervals_equal_r(rand, case):
    model = gms.Model.from_formula(case["formula"], rand[:300], loss=case["loss"])
    ends = model.fit().conf_int(method="profile")
    # R interpolates its profile with a spline.
    assert in_se(ends, case["ends"], (ends["upper"] - ends["lower"]).to_numpy()[:, None]) < 1e-3


def test_wald_intervals_equal_statsmodels(frame):
    fit = gms.Model(design(frame), frame["event"], loss="logistic").fit()
    truth = sm.Logit(frame["event"], design(frame)).fit(disp=0)
    np.testing.assert_allclose(fit.conf_int(0.9, kind="model"), truth.conf_int(0.1), rtol=1e-7)


def test_a_clustered_model_refuses_what_assumes_independent_rows(frame):
    fit = gms.Model.from_formula("y ~ x", frame, cluster="family").fit()
    with pytest.raises(gms.InputError, match="independent rows"):
        fit.conf_int(method="profile")
    with pytest.raises(gms.InputError, match="independent rows"):
        fit.cov(kind="model")


def test_exact_and_saturated_data_still_fit():
    line = gms.Model([[1, 0], [1, 1], [1, 2], [1, 3]], [1, 3, 5, 7])
    np.testing.assert_allclose(line.solve([[1, 2, 0.5, 1]]), [[1, 2]])
    counts = gms.Model(np.eye(3), [2, 50, 7], loss="poisson")
    np.testing.assert_allclose(np.exp(counts.solve([[1, 2, 0.5]])), [[2, 50, 7]])
