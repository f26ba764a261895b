from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import LassoCV

import gms

from designs import lasso_design
from references import R, design, least_squares, logistic_newton, sklearn_elastic_net


@pytest.fixture(scope="module")
def model(diabetes):
    return gms.Model.from_formula(
        "target ~ .", diabetes, penalty=gms.Lasso(R["diabetes_lasso"]["lam"])
    )


def test_the_curve_and_the_choices_equal_glmnet(model):
    case, cv = R["diabetes_lasso"], gms.cross_validate(model, folds=np.arange(442) % 10)
    np.testing.assert_allclose(cv.mean, case["cv_mean"], rtol=1e-6)
    np.testing.assert_allclose(cv.se, case["cv_se"], rtol=1e-6)
    assert (cv.lam_min, cv.lam_1se) == (case["lam_min"], case["lam_1se"])
    with pytest.raises(gms.InputError, match="n_draws"):
        cv.band()


def test_the_curve_equals_sklearn():
    X, y = lasso_design(200, 20)
    cv = gms.cross_validate(gms.Model(X, y, penalty=gms.Lasso(standardize=False)), 5, seed=0)
    splits = [(cv.folds != k, cv.folds == k) for k in range(5)]
    peer = LassoCV(alphas=cv.mean.index.to_numpy(), cv=splits, tol=1e-12, max_iter=10**5).fit(
        X[:, 1:], y
    )
    np.testing.assert_allclose(cv.mean, peer.mse_path_.mean(1) / 2, rtol=1e-6)
    assert cv.lam_min == peer.alpha_


@pytest.mark.parametrize("weight_held_out", [True, False])
def test_bootstrapped_curves_equal_a_plain_loop(weight_held_out):
    X, y = lasso_design(90, 6)
    model, folds = gms.Model(X, y, penalty=gms.Lasso([0.3, 0.02])), np.arange(90) % 3
    cv = gms.cross_validate(model, folds, 4, seed=0, weight_held_out=weight_held_out)
    for w, curve in zip(
        model.weight_map().stream(0)[0:4].astype(float), cv.samples.to_numpy(), strict=True
    ):
        for lam, found in zip([0.3, 0.02], curve, strict=True):
            fits = np.array(
                [sklearn_elastic_net(X, y, w * (folds != k), lam, 1, True) for k in range(3)]
            )
            losses = (y - (X * fits[folds]).sum(1)) ** 2 / 2
            assert found == pytest.approx(
                np.average(losses, weights=w if weight_held_out else None), rel=1e-6
            )


def test_the_band_is_as_wide_as_glmnets_standard_error_suggests(model):
    cv = gms.cross_validate(model, np.arange(442) % 10, 400, seed=0)
    assert cv.samples[1.0].std() == pytest.approx(R["diabetes_lasso"]["cv_se"][5], rel=0.15)
    np.testing.assert_allclose(cv.band(0.9).T, cv.samples.quantile([0.05, 0.95]))
    assert cv.lam_min_draws.equals(cv.samples.idxmin(axis=1).rename("lam_min"))
    assert (cv.lam_min_draws <= cv.lam_upper(0.9)).mean() >= 0.9 and cv.lam_upper(0.9) >= cv.lam_min


def test_folds_never_split_a_cluster(frame):
    model = gms.Model.from_formula(
        "y ~ x + z", frame, penalty=gms.Ridge([0.1, 1]), cluster="family"
    )
    cv = gms.cross_validate(model, 5, seed=0)
    assert (frame.assign(fold=cv.folds).groupby("family")["fold"].nunique() == 1).all()
    with pytest.raises(gms.InputError, match="split the cluster"):
        gms.cross_validate(model, np.arange(300) % 5)


def test_fold_labels_may_cover_dropped_rows(frame):
    frame.loc[:9, "x"] = np.nan
    model = gms.Model.from_formula("y ~ x + z", frame, penalty=gms.Ridge([0.1, 1]))
    assert gms.cross_validate(model, frame["level"]).mean.equals(
        gms.cross_validate(model, frame["level"][10:]).mean
    )


def test_fold_labels_follow_the_index(frame):
    model = gms.Model.from_formula("y ~ x + z", frame[::-1], penalty=gms.Ridge([0.1, 1]))
    assert (gms.cross_validate(model, frame["times"] - 1).folds == frame["times"][::-1] - 1).all()


def test_frequency_counts_are_shared_among_the_folds(frame):
    long = frame[["event", "level"]].assign(high=frame["x"] > 0).loc[frame.index.repeat(10)]
    options = {"loss": "logistic", "penalty": gms.Lasso([0.2, 0.03, 0.001])}
    short = gms.Model.from_formula(
        "event ~ level + high", long.value_counts().reset_index(), frequency="count", **options
    )
    models = short, gms.Model.from_formula("event ~ level + high", long, **options)
    counted, expanded = (gms.cross_validate(model, 5, 200, seed=0) for model in models)
    np.testing.assert_allclose(counted.mean, expanded.mean, rtol=0.005)
    np.testing.assert_allclose(counted.samples.std(), expanded.samples.std(), rtol=0.25)


def test_own_loss_may_close_over_its_data(frame):
    X, y, penalty = frame[["x", "z"]], torch.tensor(frame["y"]), gms.Ridge([0.1, 1])
    own = gms.Model.from_loss(
        lambda b, X: (y - X @ b) ** 2 / 2, (X,), start=[0, 0], penalty=penalty
    )
    curves = [
        gms.cross_validate(model, 5, seed=0).mean
        for model in (own, gms.Model(X, y, penalty=penalty))
    ]
    np.testing.assert_allclose(*curves)


@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_an_unpenalised_model_equals_a_plain_loop(frame, loss):
    X, y, folds = design(frame), frame["event"].to_numpy(float), np.arange(300) % 4
    fit = least_squares if loss == "linear" else partial(logistic_newton, start=np.zeros(3))
    model = gms.Model(X, y, loss=loss)

    def held_out(w):
        z = (X * np.array([fit(X, y, w * (folds != k)) for k in range(4)])[folds]).sum(1)
        return (y - z) ** 2 / 2 if loss == "linear" else np.logaddexp(0, z) - y * z

    cv = gms.cross_validate(model, folds, 100, seed=0)
    by_fold = held_out(np.ones(300)).reshape(-1, 4).mean(0)
    assert cv.mean.to_dict() == {0: pytest.approx(by_fold.mean(), rel=1e-4)}
    assert cv.se.item() == pytest.approx(by_fold.std(ddof=1) / 2, rel=1e-2)
    weights = model.weight_map().stream(0)[0:5].astype(float)
    curves = [np.average(held_out(w), weights=w) for w in weights]
    np.testing.assert_allclose(cv.samples[0.0][:5], curves, rtol=1e-4)
    assert "no penalty" in cv.summary() and "lam_min" not in cv.summary()
    points, _ = cv.plot(level=0.8).axes
    np.testing.assert_allclose(points.lines[-1].get_ydata(), by_fold, rtol=1e-3)


def test_a_quantile_is_scored_by_its_check_loss_but_a_grid_of_them_is_refused(frame):
    y, folds = frame["y"].to_numpy()[:297], np.arange(297) % 3
    model = gms.Model(np.ones((297, 1)), y, loss=gms.Quantile(0.3))
    fits = np.array([np.quantile(y[folds != k], 0.3, method="inverted_cdf") for k in range(3)])
    residuals = y - fits[folds]
    expected = np.mean(residuals * (0.3 - (residuals < 0)))
    assert gms.cross_validate(model, folds).mean.item() == pytest.approx(expected, rel=1e-6)
    with pytest.raises(gms.InputError, match="single value"):
        gms.cross_validate(gms.Model(np.ones((297, 1)), y, loss=gms.Quantile([0.3, 0.5])))
