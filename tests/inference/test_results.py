"""Fits, draws and estimates answer the same questions."""

import ast
import pickle
from graphlib import TopologicalSorter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import gms
import resampling
from gms.basics.capabilities import Capability
from gms.losses import Loss

from references import GLMS, design

MATRIX = np.array([[0, 1.0, -1], [1, 2, 0.5]])


@pytest.fixture
def line(frame):
    return gms.Model.from_formula("y ~ x + z", frame)


@pytest.mark.parametrize("kind", ["sandwich", "model"])
def test_a_fits_tests_and_contrasts_equal_statsmodels(frame, kind):
    X, options = design(frame), {"cov_type": "HC0"} if kind == "sandwich" else {}
    truth = sm.Logit(frame["event"], X).fit(disp=0, **options)
    fit = gms.Model(X, frame["event"], loss="logistic").fit()
    assert_allclose(fit.pvalues(kind=kind), truth.pvalues, rtol=1e-6)
    for adjust in ("holm", "bonferroni"):
        expected = multipletests(truth.pvalues, method=adjust)[1]
        assert_allclose(fit.pvalues(kind=kind, adjust=adjust), expected, rtol=1e-6)
    found, test = fit.contrast(MATRIX, kind=kind), truth.t_test((MATRIX, [0.3, 1]))
    assert_allclose(found.se, test.sd, rtol=1e-6)
    assert_allclose(found.conf_int(0.9), test.conf_int(0.1), rtol=1e-6)
    assert_allclose(found.pvalues([0.3, 1]), test.pvalue, rtol=1e-6)
    assert_allclose(found.pvalues([0.3, 1], alternative="less"), stats.norm.cdf(test.tvalue), 1e-6)


@pytest.mark.parametrize(("response", "loss", "family"), GLMS, ids=lambda value: str(value)[:9])
def test_a_fits_predictions_equal_statsmodels(frame, response, loss, family):
    X, offset = design(frame), frame["z"].to_numpy() ** 2
    peer = sm.GLM(frame[response], X, family, offset=offset)
    truth = peer.fit(tol=1e-12, tol_criterion="params").get_prediction(X[:5], offset=offset[:5])
    fit = gms.Model(X, frame[response], loss=loss, offset=offset).fit()
    found = fit.predict(X[:5], offset=offset[:5], kind="model")
    assert_allclose(found.params, truth.predicted_mean, rtol=1e-6)
    assert_allclose(found.se, truth.se_mean, rtol=1e-6)
    assert_allclose(found.conf_int(0.9), truth.conf_int(alpha=0.1), rtol=1e-5)
    assert list(found.summary().table) == ["estimate", "se", "lower", "upper"]


def test_predictions_from_nearly_collinear_terms_keep_their_digits(frame):
    centred, years = np.vander(frame["x"] * 10, 4), np.vander(2000 + frame["x"] * 10, 4)
    clusters = {"groups": frame["family"], "use_correction": False}
    truth = sm.OLS(frame["y"], centred).fit(cov_type="cluster", cov_kwds=clusters)
    found = gms.Model(years, frame["y"], cluster=frame["family"]).fit().predict(years[:5])
    assert_allclose(found.se, truth.get_prediction(centred[:5]).se_mean, rtol=1e-5)


@pytest.mark.parametrize("loss", [gms.Quantile([0.25, 0.75]), gms.Huber([1, 2])], ids=str)
def test_contrasts_and_predictions_run_along_a_grid(frame, loss):
    fit = gms.Model.from_formula("y ~ x", frame, loss=loss).fit()
    low, high, cov = *loss.eta, fit.cov().to_numpy()
    change, vector = fit.contrast({(high, "x"): 1, (low, "x"): -1}), np.array([0, -1, 0, 1])
    assert change.se.item() == pytest.approx(np.sqrt(vector @ cov @ vector))
    found, rows = fit.predict({"x": [0, 2]}), np.kron(np.eye(2), [[1, 0], [1, 2]])
    assert_allclose(found.params, rows @ fit.params)
    assert_allclose(found.cov(), rows @ cov @ rows.T)
    assert_allclose(fit.conf_int(0.9, simultaneous="eta"), fit.conf_int(0.95))
    with pytest.raises(gms.InputError, match="no term"):
        fit.contrast({low: 1})


def test_a_lasso_predicts_and_refuses_the_rest(frame):
    fit = gms.Model.from_formula("y ~ x + z", frame, penalty=gms.Lasso(0.05)).fit()
    found = fit.predict(frame[:3])
    assert_allclose(found.summary().table["estimate"], design(frame)[:3] @ fit.params)
    with pytest.raises(gms.InputError, match="no sandwich"):
        found.conf_int()
    with pytest.raises(gms.InputError, match="Shrunken"):
        fit.pvalues()


class Decay(Loss):
    """Poisson's loss with a decreasing inverse link."""

    name = "decay"
    capabilities = Capability.SMOOTH | Capability.CONVEX | Capability.PREDICTIONS

    def value(self, z, y, eta):
        return (-z).exp() + y * z

    def mean(self, z):
        return (-z).exp()


def test_a_loss_from_outside_predicts_by_its_own_mean(frame, tmp_path):
    X, y = design(frame), frame["count"]
    model, truth = gms.Model(X, y, loss=Decay()), sm.GLM(y, X, sm.families.Poisson())
    truth, found = truth.fit(cov_type="HC0").get_prediction(X[:3]), model.fit().predict(X[:3])
    assert_allclose(pickle.loads(pickle.dumps(found)).conf_int(), truth.conf_int(), rtol=1e-6)
    with pytest.raises(gms.InputError, match="scale='link'"):
        found.pvalues(1)
    gms.train(model, seed=0, max_steps=1).save(path := tmp_path / "decay.gms")
    for source in (model, gms.load(path, model=model)):
        assert_allclose(gms.bootstrap(source, 5, seed=0).predict(X[:3]).params, found.params, 1e-5)
    with pytest.raises(gms.InputError, match="needs its model"):
        gms.bootstrap(gms.load(path), 5, seed=0).predict(X[:3])


def test_contrasts_of_draws_keep_the_method_and_test_zero(line):
    draws = gms.double_bootstrap(line, 500, 5, scheme="multinomial", seed=0)
    found, values = draws.contrast(MATRIX), draws.samples.to_numpy() @ MATRIX.T
    basic = 2 * MATRIX @ draws.params - np.quantile(values, [0.975, 0.025], axis=0)
    assert_allclose(found.conf_int(method="basic").T, basic)
    assert_allclose(draws.contrast({"x": 1}).conf_int(), draws.conf_int()[1:2])
    assert_allclose(found.summary().table["p"], found.pvalues())
    assert_allclose(draws.contrast({"x": 1}).conf_int(0.8, "bca"), draws.conf_int(0.8, "bca")[1:2])
    with pytest.raises(gms.InputError, match="transform="):
        found.conf_int(method="studentized")


@pytest.mark.parametrize(
    "make",
    [
        gms.Model.fit,
        lambda model: gms.bootstrap(model, 500, seed=0),
        lambda model: resampling.parallel_t(model, seed=0),
        lambda model: resampling.random_scaling(model, seed=0),
    ],
)
def test_every_result_takes_the_same_options(line, make):
    result = make(line)
    named = {"z": -1, "x": 1}
    for weights in (MATRIX[0], named, pd.Series(named), pd.DataFrame([named])):
        assert result.contrast(weights).params.item() == pytest.approx(MATRIX[0] @ result.params)
    for weights in ([1, 2], {"w": 1}, [0, np.nan, 1], "x - z", np.ones((0, 3))):
        with pytest.raises(gms.InputError):
            result.contrast(weights)
    bound = result.conf_int(0.9, alternative="greater")
    assert_allclose(bound["lower"], result.conf_int(0.8)["lower"])
    assert np.isposinf(bound["upper"]).all()
    assert_allclose(result.pvalues(bound["lower"], alternative="greater"), 0.1, rtol=1e-4)
    for shown in (result, result.contrast(MATRIX)):
        (axes,) = shown.plot().axes
        assert_allclose(np.array(axes.collections[0].get_segments())[..., 0], shown.conf_int())
    plt.close("all")


def test_no_imports_go_round_in_a_circle():
    """Those that are only for type checking count too."""
    root = Path(gms.__file__).parent
    paths = set((root / "inference").rglob("*.py"))
    names = {path: ".".join(path.relative_to(root.parent).with_suffix("").parts) for path in paths}
    needs = {name: set() for name in names.values()}
    for path, name in names.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                needs[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    homes = (f"{node.module}.{alias.name}", f"{node.module}.__init__", node.module)
                    needs[name].add(next((home for home in homes if home in needs), node.module))
    order = list(TopologicalSorter(needs).static_order())
    assert order.index("gms.inference.plots") < order.index("gms.inference.results.draws")
