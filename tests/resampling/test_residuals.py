"""The residual, subsampled residual and wild bootstraps."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import gms
import resampling

from references import R, check_loss, design, least_check_loss, least_squares

FAMILIES = {
    "linear": ("y", sm.families.Gaussian()),
    "logistic": ("event", sm.families.Binomial()),
    "probit": ("event", sm.families.Binomial(sm.families.links.Probit())),
    "poisson": ("count", sm.families.Poisson()),
    "gamma": ("size", sm.families.Gamma(sm.families.links.Log())),
}


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("method", [resampling.residual_bootstrap, resampling.srb])
def test_the_covariance_is_the_residuals_variance_over_the_information(frame, method, loss):
    (column, family), X = FAMILIES[loss], design(frame)
    fit = sm.GLM(frame[column], X, family).fit(scale=1.0, tol=1e-12)
    residuals = fit.resid_pearson / np.sqrt(1 - fit.get_hat_matrix_diag(observed=False))
    draws = method(gms.Model(X, frame[column], loss=loss), 40_000, seed=0)
    np.testing.assert_allclose(draws.se, np.std(residuals) * fit.bse, rtol=0.012)
    assert (draws.bias.abs() < 0.02 * draws.se).all()
    assert "variance function" in draws.summary()


@pytest.fixture
def tiny():
    X, y = np.column_stack([np.ones(4), [0, 1, 2, 5]]), np.array([0.3, 1.7, 1.1, 4.0])
    fit = sm.OLS(y, X).fit()
    return X, y, fit.fittedvalues, fit.resid / np.sqrt(1 - fit.get_influence().hat_matrix_diag)


def assert_same_points(found, expected):
    gaps = np.abs(np.asarray(found)[:, None] - np.asarray(expected)).max(2)
    assert gaps.min(0).max() < 1e-9 and gaps.min(1).max() < 1e-9


def test_least_squares_draws_are_exactly_the_refits(tiny):
    X, y, fitted, adjusted = tiny
    model, ones = gms.Model(X, y), np.ones(4)
    picks = itertools.product(adjusted - adjusted.mean(), repeat=4)
    refits = [least_squares(X, fitted + errors, ones) for errors in picks]
    assert_same_points(resampling.residual_bootstrap(model, 5000, seed=0).samples, refits)
    signs = itertools.product([-1, 1], repeat=4)
    refits = [least_squares(X, fitted + adjusted * sign, ones) for sign in signs]
    assert_same_points(resampling.wild_bootstrap(model, 500, seed=0).samples, refits)


def test_srb_on_rand_matches_the_residual_bootstrap_and_the_printed_form_does_not(visits):
    residual = resampling.residual_bootstrap(visits, 6000, seed=0).se
    np.testing.assert_allclose(resampling.srb(visits, 20_000, seed=1).se, residual, rtol=0.05)
    printed = resampling.srb(visits, 5000, pivot=False, seed=1).se
    assert (printed / residual).max() > 1.1


def test_the_printed_form_inflates_a_mean_by_the_root_of_the_tiles():
    y = np.random.default_rng(0).normal(size=1000)
    draws = resampling.srb(gms.Model(np.ones(1000), y), 20_000, size=250, pivot=False, seed=0)
    assert draws.se.item() == pytest.approx(y.std(ddof=1) / 250**0.5, rel=0.02)


def test_the_size_comes_from_gamma_or_a_time_gain(mild):
    assert "of 66 residuals" in resampling.srb(mild, 200, seed=0).summary()
    assert "of 20 residuals" in resampling.srb(mild, 200, gamma=0.5, seed=0).summary()
    assert "of 38 residuals" in resampling.srb(mild, 200, gain=10, seed=0).summary()
    with pytest.warns(gms.StatisticalWarning, match="wrong shape"):
        resampling.srb(mild, size=6, seed=0)
    for options in ({"size": 4}, {"gain": 2000}, {"gain": 2, "gamma": 0.5}):
        with pytest.raises(gms.InputError):
            resampling.srb(mild, **options)


def test_root_quantiles_of_an_orthonormal_design_are_chi():
    rng = np.random.default_rng(0)
    X, y = np.linalg.qr(rng.normal(size=(4000, 6)))[0], rng.normal(size=4000)
    draws, sd = resampling.srb(gms.Model(X, y), 20_000, seed=0), sm.OLS(y, X).fit().scale ** 0.5
    assert draws.root_quantile(0.99) == pytest.approx(sd * stats.chi.ppf(0.99, 6), rel=0.02)
    largest = draws.root_quantile(0.9, root=lambda errors: errors.abs().max(axis=1))
    assert largest == pytest.approx(sd * stats.norm.ppf((1 + 0.9 ** (1 / 6)) / 2), rel=0.02)


@pytest.mark.parametrize("method", [resampling.residual_bootstrap, resampling.srb])
def test_heteroskedasticity_gets_a_warning(engel, method):
    with pytest.warns(gms.StatisticalWarning, match="'income'.*wild_bootstrap"):
        method(gms.Model.from_formula("foodexp ~ income", engel), 10)


@pytest.mark.parametrize(("factors", "skewness"), [(None, 0), ("mammen", 1), ("webb", 0)])
def test_wild_draws_have_the_hc2_variance_and_their_factors_skewness(engel, factors, skewness):
    X, y = sm.add_constant(engel["income"]).to_numpy(), engel["foodexp"].to_numpy()
    draws = resampling.wild_bootstrap(gms.Model(X, y), 40_000, factors=factors, seed=0)
    fit = sm.OLS(y, X).fit()
    np.testing.assert_allclose(draws.se, fit.HC2_se, rtol=0.012)
    parts = np.linalg.pinv(X)[1] * fit.resid / np.sqrt(1 - fit.get_influence().hat_matrix_diag)
    expected = skewness * (parts**3).sum() / (parts**2).sum() ** 1.5
    assert stats.skew(draws.samples["x1"]) == pytest.approx(expected, abs=0.04)


def test_wild_by_cluster_gives_the_clustered_sandwich(rand):
    case = R["randhie"][0]
    model = gms.Model.from_formula(case["formula"], rand, loss="poisson", cluster="zper")
    draws = resampling.wild_bootstrap(model, 10_000, seed=0)
    np.testing.assert_allclose(draws.se, case["se_cluster"], rtol=0.025)


def test_wild_quantile_draws_have_the_known_joint_law_far_from_the_median():
    y, q = np.random.default_rng(0).uniform(size=3000), np.array([0.1, 0.3])
    model = gms.Model(np.ones(3000), y, loss=gms.Quantile(q))
    draws = resampling.wild_bootstrap(model, 400, seed=0)
    # A sample quantile's bootstrap variance is itself noisy, by n^(-1/4).
    np.testing.assert_allclose(draws.se, np.sqrt(q * (1 - q) / 3000), rtol=0.3)
    assert (draws.bias.abs() < 0.5 * draws.se).all()
    assert draws.samples.corr().iloc[0, 1] == pytest.approx(0.07 / (0.09 * 0.21) ** 0.5, abs=0.12)


def test_disturbed_quantile_fits_solve_their_linear_programs(frame):
    X, y, w = design(frame), frame["y"].to_numpy(), frame["w"].to_numpy()
    solver = gms.Model(X, y, loss=gms.Quantile(0.3), weights=w).solver
    errors = np.random.default_rng(0).laplace(size=(1, 300))
    theta = solver.solve_disturbed(0, errors=torch.from_numpy(errors)).params[0].numpy()
    new = X @ solver.fits[0].numpy() + errors[0]
    assert check_loss(X, new, w, 0.3, theta) == pytest.approx(least_check_loss(X, new, w, 0.3))
    # A far row with the right covariates adds just this to the gradient.
    pull = np.array([[0.02, -0.01, 0.005]])
    theta = solver.solve_disturbed(0, pull=torch.from_numpy(pull)).params[0].numpy()
    more = np.vstack([X, -pull * w.sum() / 0.3]), np.r_[y, 1e4], np.r_[w, 1]
    assert check_loss(*more, 0.3, theta) == pytest.approx(least_check_loss(*more, 0.3), abs=1e-5)


def test_wild_quantile_draws_by_cluster_ignore_duplicated_rows():
    rng = np.random.default_rng(0)
    X, y = np.column_stack([np.ones(500), rng.normal(size=500)]), rng.normal(size=500)
    alone = gms.bootstrap(gms.Model(X, y, loss=gms.Quantile(0.25)), 500, seed=0).se
    twice = np.arange(1000) // 2
    model = gms.Model(X[twice], y[twice], loss=gms.Quantile(0.25), cluster=twice)
    np.testing.assert_allclose(resampling.wild_bootstrap(model, 500, seed=1).se, alone, rtol=0.13)


def test_wild_draws_at_an_outer_quantile_spread_as_the_bootstraps_do():
    y = np.random.default_rng(0).normal(size=4000)
    model = gms.Model(np.ones(4000), y, loss=gms.Quantile(0.99))
    exact = gms.bootstrap(model, 300, seed=0).se.item()
    assert resampling.wild_bootstrap(model, 300, seed=1).se.item() == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize("n_twos", [605, 600])  # with 600, the fit of 2.5 is on no row
def test_tied_quantiles_are_not_falsely_sharp(n_twos):
    y = np.repeat([1.0, 2, 3, 4], [400, n_twos, 1200 - n_twos, 400])
    model = gms.Model(np.ones(2000), y, loss=gms.Quantile(0.5))
    np.testing.assert_allclose(resampling.wild_bootstrap(model, 200, seed=0).conf_int(), [[2, 3]])
    for method in (resampling.blb, resampling.subsampling, resampling.random_scaling):
        with pytest.raises(gms.InputError, match="tied"):
            method(model)


def test_a_median_between_two_rows_is_tied_only_if_they_are():
    rng, group = np.random.default_rng(0), np.arange(800) // 400
    X, smooth = np.column_stack([1 - group, group]), rng.normal(size=800)
    resampling.blb(gms.Model(X, smooth, loss=gms.Quantile(0.5)), seed=0)
    for first_group in (smooth, smooth.round(2)):  # rounded, a few of its rows are on the fit
        y = np.where(group, 2 + np.arange(800) % 2, first_group)
        with pytest.raises(gms.InputError, match="tied"):
            resampling.blb(gms.Model(X, y, loss=gms.Quantile(0.5)), seed=0)


def test_ties_beside_the_median_are_seen_among_very_many_rows():
    model = gms.Model(np.ones(400_000), 2.0 + np.arange(400_000) % 2, loss=gms.Quantile(0.5))
    with pytest.raises(gms.InputError, match="tied"):
        resampling.blb(model, seed=0)


def test_heavy_tails_do_not_hide_heteroskedasticity():
    rng = np.random.default_rng(0)
    for _ in range(20):
        x = rng.normal(size=500)
        X, y = sm.add_constant(x), x + np.abs(x) * rng.standard_t(3, 500)
        if (fit := sm.OLS(y, X).fit()).HC2_se[1] > 1.3 * fit.bse[1]:
            with pytest.warns(gms.StatisticalWarning, match="heteroskedasticity"):
                resampling.srb(gms.Model(X, y), 2)
