"""The bag of little bootstraps, and subsampling."""

import numpy as np
import pytest
import statsmodels.api as sm

import gms
import resampling

from references import R, least_squares


def test_blb_on_raw_rand_columns_gives_the_sandwich(visits):
    draws = resampling.blb(visits, 50, seed=0)
    np.testing.assert_allclose(draws.se, R["randhie"][0]["se_hc0"], rtol=0.1)
    assert draws.n_failed == 0


def test_blb_takes_whole_clusters():
    rng, family = np.random.default_rng(0), np.arange(9000) // 3
    X = np.column_stack([np.ones(9000), rng.normal(size=3000)[family]])
    y = rng.normal(size=3000)[family] + rng.normal(size=9000) / 2
    expected = sm.OLS(y, X).fit(cov_type="cluster", cov_kwds={"groups": family}).bse
    model = gms.Model(X, y, cluster=family)
    np.testing.assert_allclose(resampling.blb(model, 200, seed=0).se, expected, rtol=0.07)
    np.testing.assert_allclose(resampling.subsampling(model, seed=0).se, expected, rtol=0.1)


def test_blb_on_a_grid_of_quantiles_gives_the_known_variance():
    y, q = np.random.default_rng(0).uniform(size=8000), np.array([0.2, 0.5])
    model = gms.Model(np.ones(8000), y, loss=gms.Quantile(q))
    draws = resampling.blb(model, 40, n_subsets=40, seed=0)
    np.testing.assert_allclose(draws.se, np.sqrt(q * (1 - q) / 8000), rtol=0.15)
    with pytest.warns(gms.StatisticalWarning, match="too coarse"):
        resampling.blb(model, 2, size=300, seed=0)


def test_subsampling_a_mean_has_the_finite_population_variance():
    y = np.random.default_rng(0).exponential(size=200)
    draws = resampling.subsampling(gms.Model(np.ones(200), y), 800, size=120, seed=0)
    assert draws.se.item() == pytest.approx(y.std(ddof=1) / 200**0.5, rel=0.07)


def test_subsampled_residuals_have_the_classical_covariance(frame):
    X = np.column_stack([np.ones(300), frame["x"] + 5])
    draws = resampling.subsampling(gms.Model(X, frame["y"]), 20_000, residuals=True, seed=0)
    np.testing.assert_allclose(draws.cov(), sm.OLS(frame["y"], X).fit().cov_params(), rtol=0.04)


def test_subsets_that_miss_a_level_are_counted():
    rng = np.random.default_rng(0)
    X, y = np.column_stack([np.ones(2000), np.arange(2000) < 30]), rng.normal(size=2000)
    with pytest.warns(gms.StatisticalWarning) as caught:
        draws = resampling.blb(gms.Model(X, y), 20, size=50, n_subsets=40, seed=0)
    assert "without rows" in str(caught[0].message) and "sandwich" in str(caught[1].message)
    assert draws.n_failed >= 10 * 20 and draws.n_failed % 20 == 0
    np.testing.assert_allclose(draws.params, least_squares(X, y, np.ones(2000)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": 1.2}, "at most 1"),
        ({"gamma": 0.5, "size": 50}, "one way"),
        ({"size": 401}, "400 observations"),
        ({"size": 4}, "too small for 4 terms"),
        ({"n_subsets": 0}, "n_subsets"),
    ],
)
def test_bad_options(mild, options, message):
    with pytest.raises(gms.InputError, match=message):
        resampling.blb(mild, **options)
