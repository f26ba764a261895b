from pathlib import Path

import numpy as np
import pytest

import gms

from designs import quantile_design
from references import R, check_loss, least_check_loss


@pytest.mark.parametrize("kind", ["unweighted", "weighted"])
def test_engel_reaches_quantregs_loss(engel, kind):
    w = 1 + np.arange(235) % 3 if kind == "weighted" else np.ones(235)
    loss = gms.Quantile([case["quantile"] for case in R["engel"][kind]])
    params = gms.Model.from_formula("foodexp ~ income", engel, loss=loss, weights=w).fit().params
    X, y = np.column_stack([np.ones(235), engel["income"]]), engel["foodexp"].to_numpy()
    for case in R["engel"][kind]:
        theta = params[case["quantile"]].to_numpy()
        assert check_loss(X, y, w, case["quantile"], theta) / 235 == pytest.approx(
            case["mean_loss"], rel=1e-7
        )
        np.testing.assert_allclose(theta, list(case["params"].values()), rtol=1e-5)


def test_standard_errors_equal_quantregs_kernel_ones(engel):
    case = R["engel"]["kernel_se"]
    fit = gms.Model.from_formula(
        "foodexp ~ income", engel, loss=gms.Quantile(case["quantile"])
    ).fit()
    np.testing.assert_allclose(fit.se, np.ravel(case["se"]), rtol=1e-5)


@pytest.mark.parametrize("response", ["counts", "mostly zero", "heavy tails", "large level"])
@pytest.mark.parametrize("multinomial", [True, False])
def test_weighted_and_tied_data_reach_the_linear_programs_loss(response, multinomial):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(150), rng.integers(0, 3, (150, 3))])
    counts = rng.poisson(1 + X[:, 1]).astype(float)
    y = {
        "mostly zero": counts * (rng.random(150) < 0.2),
        "heavy tails": rng.standard_cauchy(150) ** 3,
    }
    y, level = y.get(response, counts), 1e6 * (response == "large level")
    w = (
        rng.multinomial(150, [1 / 150] * 150, 12)
        if multinomial
        else rng.exponential(size=(12, 150))
    )
    quantiles = np.linspace(0.02, 0.98, 12)
    found = gms.Model(X, y + level, loss=gms.Quantile([0.2, 0.8])).solve(w, eta=quantiles)
    for row, q, theta in zip(w, quantiles, found - [level, 0, 0, 0], strict=True):
        assert check_loss(X, y, row, q, theta) == pytest.approx(
            least_check_loss(X, y, row, q), rel=1e-7
        )


def test_setting_far_rows_aside_changes_nothing(monkeypatch):
    X, y = quantile_design(6000, 5)
    w = np.random.default_rng(0).exponential(size=(3, 6000))
    w[2] **= 4  # moves the plane out of the band
    model = gms.Model(X, y, loss=gms.Quantile(0.3))
    assert model.solver._band(0) is not None
    for row, theta in zip(w, model.solve(w), strict=True):
        assert check_loss(X, y, row, 0.3, theta) == pytest.approx(
            least_check_loss(X, y, row, 0.3), rel=1e-7
        )


def test_a_solve_that_jams_against_a_bound_is_freed():
    """That is rare. These weights came from a generator's validation."""
    X, y = quantile_design(1000, 50)
    w = np.load(Path(__file__).parents[1] / "data" / "jamming_weights.npy")
    theta = gms.Model(X, y, loss=gms.Quantile(0.8)).solve(w)
    assert check_loss(X, y, w, 0.8, theta) == pytest.approx(
        least_check_loss(X, y, w, 0.8), rel=1e-7
    )


def test_tied_draws_are_exactly_tied(frame):
    model = gms.Model.from_formula("count ~ level", frame, loss=gms.Quantile(0.5))
    draws = gms.bootstrap(model, 300, seed=0)
    slopes = draws.samples.iloc[:, 1:].to_numpy()
    assert ((slopes == 0) | (np.abs(slopes) > 0.99)).all()
    assert (draws.pvalues(method="percentile").iloc[1:] == 1).all()


def test_bands_over_quantiles(engel):
    model = gms.Model.from_formula(
        "foodexp ~ income", engel, loss=gms.Quantile(np.arange(0.1, 0.95, 0.1))
    )
    draws = gms.bootstrap(model, 1000, seed=0)
    assert list(draws.se[0.3].index) == ["Intercept", "income"]  # not 0.30000000000000004
    slopes = draws.samples.xs("income", axis=1, level="term")
    covered = {}
    for simultaneous in (False, "eta", True):
        band = draws.conf_int(0.9, "percentile", simultaneous).xs("income", level="term")
        covered[simultaneous] = (
            ((slopes >= band["lower"]) & (slopes <= band["upper"])).all(axis=1).mean()
        )
    assert covered[False] < 0.7 and 0.9 <= covered["eta"] < 0.93 and covered["eta"] < covered[True]
