"""A sparse design gives the answers of statsmodels and of the dense one, and is never filled in."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse

import gms
import resampling
from gms.designs import sparse as compressed
from gms.model.inputs import sparse as inputs

FAMILIES = {"linear": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}
N, P = 600, 12


@pytest.fixture(autouse=True)
def even_when_small(monkeypatch):
    monkeypatch.setattr(inputs, "is_large", lambda matrix: True)


def sample(loss, shift=0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, P)) * (rng.random((N, P)) < 0.2)
    X[:, 0], X[:, 1] = 1, rng.normal(size=N)
    z = X @ rng.normal(size=P) / 4
    X[:, 1] += shift
    y = {"linear": z + rng.normal(size=N), "logistic": rng.logistic(z) > 0}
    return X, 1.0 * y.get(loss, rng.poisson(np.exp(z)))


@pytest.mark.parametrize("shift", [0, 1e5], ids=["plain", "collinear"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_fits_and_draws_are_statsmodels(loss, shift):
    (X, y), family = sample(loss, shift), getattr(sm.families, FAMILIES[loss])()
    model = gms.Model(sparse.coo_matrix(X), y, loss=loss)
    assert type(model.problem.objective.design).__name__ == "SparseDesign"
    X[:, 1] -= shift  # which changes only the intercept
    fit, expected = model.fit(), sm.GLM(y, X, family).fit(cov_type="HC0", tol=1e-12)
    np.testing.assert_allclose(fit.params[1:], expected.params[1:], atol=1e-8)
    np.testing.assert_allclose(fit.se[1:], expected.bse[1:], rtol=1e-5)
    weights = np.random.default_rng(1).poisson(1.0, (3, N))
    loop = [sm.GLM(y, X, family, freq_weights=w).fit(tol=1e-12).params[1:] for w in weights]
    np.testing.assert_allclose(model.solve(weights)[:, 1:], loop, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*rests on very few clusters")
def test_sampling_options_pickles_and_other_methods_follow_the_dense_model(monkeypatch):
    monkeypatch.setattr(compressed, "MAX_PAIRS", 0)
    (X, y), rng = sample("poisson"), np.random.default_rng(2)
    options = {"weights": rng.random(N), "offset": rng.random(N), "cluster": np.arange(N) // 6}
    models = [
        gms.Model(form(X), y, loss="poisson", **options) for form in (sparse.csc_array, np.array)
    ]
    models[0] = pickle.loads(pickle.dumps(models[0]))
    for result in (
        lambda model: model.fit().cov(kind="CR3"),
        lambda model: gms.bootstrap(model, 200, seed=0).conf_int(),
        lambda model: resampling.wild_test(model, "x2", n_draws=99, seed=0).pvalue,
    ):
        np.testing.assert_allclose(*map(result, models), atol=2e-3)


def test_a_draw_that_loses_a_column_fails_by_its_name():
    X, y = sample("linear")
    with pytest.warns(gms.ConvergenceWarning, match="no rows for 'x5'\\."):
        found = gms.Model(sparse.csr_array(X), y).solve([X[:, 5] == 0, np.ones(N)])
    assert np.isnan(found).all(1).tolist() == [True, False]


def test_bad_columns_are_named():
    X, y = sample("linear")
    X[:, 4] = X[:, 2] - X[:, 3]
    with pytest.raises(gms.InputError, match="'x4' is a linear combination of 'x2', 'x3'"):
        gms.Model(sparse.csr_array(X), y)
    X[7, 4] = np.nan
    with pytest.raises(gms.InputError, match=r"missing value.* row 7, column 'x4'"):
        gms.Model(sparse.csr_array(X), y)


def test_a_design_too_large_to_fill_in(monkeypatch):
    monkeypatch.setattr(gms.basics.limits, "memory_budget", lambda: 4 * N * P)
    X, y = sample("linear")
    fit = gms.Model(sparse.csr_array(X), y).fit()
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(X, y)[0])
    np.testing.assert_allclose(fit.predict(sparse.csr_array(X[:3])).params, X[:3] @ fit.params)
