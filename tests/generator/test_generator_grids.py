"""Generators that also take a penalty level, a quantile, or both."""

import numpy as np
import pytest
from test_generator import error, subgroup_weights

import gms

from designs import lasso_design, quantile_design


@pytest.fixture(scope="module")
def lasso(diabetes):
    model = gms.Model.from_formula("target ~ .", diabetes, penalty=gms.Lasso())
    return gms.train(model, folds=np.arange(442) % 10, seed=0, max_steps=800)


def check_cross_validation(generator):
    mine = gms.cross_validate(generator, n_draws=100, seed=0)
    exact = gms.cross_validate(generator.model, mine.folds, 400, seed=0)
    np.testing.assert_allclose(mine.mean, exact.mean, rtol=0.02)
    assert exact.mean[mine.lam_min] <= exact.mean.min() + exact.se[exact.lam_min]
    assert generator.report.cv_error == pytest.approx(
        (mine.mean / exact.mean - 1).abs().max(), rel=0.01
    )
    np.testing.assert_allclose(mine.samples.mean(), exact.samples.mean(), rtol=0.04)
    assert (mine.samples.std() / exact.samples.std()).mean() == pytest.approx(1, abs=0.3)
    return mine, exact


def test_cross_validation_on_diabetes(lasso):
    mine, _ = check_cross_validation(lasso)
    assert (mine.folds == np.arange(442) % 10).all()
    assert gms.cross_validate(lasso, folds=9 - mine.folds).mean.equals(mine.mean)
    for other in (5, np.arange(442) // 45):
        with pytest.raises(gms.InputError, match="only the 10 folds"):
            gms.cross_validate(lasso, folds=other)


@pytest.mark.parametrize("signal", [1, 0])
def test_held_out_rows_do_not_leak_through_the_anchor(signal):
    model = gms.Model(*lasso_design(signal=signal), penalty=gms.Lasso())
    generator = gms.train(model, folds=10, seed=0, max_steps=800, batch_size=96)
    mine, _ = check_cross_validation(generator)
    # A leak would reward overfitting, and put the minimum at the lightest penalty.
    assert mine.mean.iloc[-1] > 1.05 * mine.mean.min()


def test_lasso_zeros_are_exact_and_as_frequent_as_they_should_be(lasso):
    mine, exact = (gms.bootstrap(source, 2000, seed=0) for source in (lasso, lasso.model))
    assert (mine.selection_frequency - exact.selection_frequency).abs().mean() < 0.03
    alpha, lam = subgroup_weights(lasso, 50), 3.21
    assert not (lasso(alpha, lam=lam)[lasso(alpha, lam=lam, raw=True) == 0]).any()
    polished = gms.bootstrap(lasso, 5, seed=0, polish=10).samples[lasso.report.terms.index[0][0]]
    rows = lasso.weight_map().stream(0)[0:5][:, lasso.partition]
    np.testing.assert_allclose(
        polished, lasso.model.solve(rows, lam=lasso.report.terms.index[0][0]), atol=1e-5
    )


@pytest.mark.filterwarnings("ignore::gms.AccuracyWarning")  # 300 steps are few for 80 terms
@pytest.mark.parametrize(("n", "p", "loss"), [(400, 10, "logistic"), (60, 80, "linear")])
def test_other_lasso_generators_learn(n, p, loss):
    X, y = lasso_design(n, p)
    model = gms.Model(
        X, y > 0 if loss == "logistic" else y, loss=loss, penalty=gms.Lasso([0.2, 0.1, 0.05])
    )
    errors = gms.train(model, seed=0, max_steps=300, batch_size=96).report.history["error"]
    assert errors.iloc[-1] < 0.8 * errors.iloc[0]


def test_quantile_standard_errors_along_and_between_grid_points():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(600), rng.uniform(size=(600, 7))])
    y = X.sum(1) + (1 + X[:, 1]) * rng.standard_t(3, 600)
    model = gms.Model(X, y, loss=gms.Quantile([0.1, 0.5, 0.9]))
    generator = gms.train(model, seed=0, max_steps=300)
    ratios = gms.bootstrap(generator, 20_000, seed=0).se / gms.bootstrap(model, 4000, seed=0).se
    assert ((ratios - 1).abs().groupby("eta").mean() < 0.05).all()
    alpha = subgroup_weights(generator, 1000)
    mine, exact = generator(alpha, eta=0.33), model.solve(alpha[:, generator.partition], eta=0.33)
    assert np.mean(mine.std(0) / exact.std(0)) == pytest.approx(1, abs=0.05)
    assert np.abs((mine.mean(0) - exact.mean(0)) / exact.std(0)).mean() < 0.15
    with pytest.raises(gms.InputError, match=r"covers eta from 0\.1 to 0\.9, not 0\.95"):
        generator(alpha, eta=0.95)
    with pytest.raises(gms.InputError, match="Pass eta="):
        generator(alpha)


def test_one_term_with_heavy_tailed_draws_is_named():
    """One far row now and then swings the plane, which no subgroup weights reproduce."""
    model = gms.Model(*quantile_design(1000, 10), loss=gms.Quantile(0.9))
    with pytest.warns(gms.AccuracyWarning, match="standard errors for 'x1' are far off"):
        gms.train(model, seed=0, max_steps=100).validate(4000, seed=0)


def test_lam_and_eta_together_survive_a_reload(frame, tmp_path):
    model = gms.Model.from_formula(
        "y ~ x + z", frame, loss=gms.Huber([2, 1]), penalty=gms.Ridge([0.5, 0.05])
    )
    generator = gms.train(model, seed=0, max_steps=300)
    generator.save(tmp_path / "both.gms")
    loaded, alpha = gms.load(tmp_path / "both.gms", model=model), subgroup_weights(generator, 300)
    setting = {"lam": np.geomspace(0.05, 0.5, 300), "eta": 1.37}
    assert (
        error(loaded(alpha, **setting), model.solve(alpha[:, loaded.partition], **setting)) < 0.15
    )
    draws = gms.bootstrap(loaded, 100, seed=0)
    assert draws.samples.equals(gms.bootstrap(generator, 100, seed=0).samples)
    assert draws.se.index.names == ["lam", "eta", "term"]
    np.testing.assert_allclose(draws.params, model.fit().params, atol=1e-6)


def test_own_penalty_trains(frame):
    model = gms.Model.from_formula(
        "y ~ x + z", frame, penalty=gms.Penalty(lambda b: (b**4).sum(), [0.1, 1])
    )
    generator = gms.train(model, seed=0, max_steps=300)
    alpha = subgroup_weights(generator, 300)
    assert (
        error(generator(alpha, lam=0.3), model.solve(alpha[:, generator.partition], lam=0.3)) < 0.15
    )
    with pytest.raises(gms.InputError, match="covers no folds"):
        gms.cross_validate(generator)
