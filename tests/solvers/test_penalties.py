import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn import linear_model

import gms

from designs import lasso_design
from references import R, design, sklearn_elastic_net


def test_the_diabetes_path_equals_glmnet(diabetes):
    case = R["diabetes_lasso"]
    params = (
        gms.Model.from_formula("target ~ .", diabetes, penalty=gms.Lasso(case["lam"])).fit().params
    )
    table = params.to_numpy().reshape(10, 11)
    np.testing.assert_allclose(table, case["params"], rtol=1e-4, atol=1e-5)
    assert ((table == 0) == (np.array(case["params"]) == 0)).all()
    assert params[0.5]["bmi"] == table[6, 3]


@pytest.mark.parametrize("case", R["glmnet"], ids=lambda case: case["loss"])
def test_weighted_glm_paths_equal_glmnet(rand, case):
    data, weights = rand[:2000], 1 + np.arange(2000) % 3
    options = {"loss": case["loss"], "weights": weights}
    penalty = gms.ElasticNet(case["lam"], l1_ratio=case["l1_ratio"])
    params = gms.Model.from_formula(case["formula"], data, penalty=penalty, **options).fit().params
    np.testing.assert_allclose(params, np.ravel(case["params"]), rtol=1e-4, atol=1e-6)
    automatic = gms.ElasticNet(l1_ratio=case["l1_ratio"])
    path = gms.Model.from_formula(case["formula"], data, penalty=automatic, **options).fit().params
    lams = path.index.unique("lam")
    assert lams[0] == pytest.approx(case["lam_max"], rel=1e-7) and len(lams) == 100
    assert (path[lams[0]].iloc[1:] == 0).all() and path[lams[1]].iloc[1:].any()


@pytest.mark.parametrize("ratio", [1, 0.4, 0])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("n", "p"), [(120, 15), (40, 70), (40, 300)])
def test_weighted_solves_and_paths_equal_sklearn(n, p, ratio, standardize):
    X, y = lasso_design(n, p)
    X[:, 1:] = X[:, 1:] * np.linspace(0.5, 3, p) + 10
    lams = [0.03, 0.5, 0.1]
    model = gms.Model(X, y, penalty=gms.ElasticNet(lams, l1_ratio=ratio, standardize=standardize))
    w = model.weight_map().stream(0)[0:3].astype(float)
    truth = np.array(
        [[sklearn_elastic_net(X, y, r, lam, ratio, standardize) for lam in lams] for r in w]
    )
    path = gms.bootstrap(model, 3, seed=0).samples.to_numpy().reshape(truth.shape)
    np.testing.assert_allclose(path, truth, atol=1e-5)
    assert ((path == 0) == (truth == 0)).all()
    np.testing.assert_allclose(model.solve(w, lam=lams), truth[[0, 1, 2], [0, 1, 2]], atol=1e-5)


@pytest.mark.parametrize("ratio", [0.05, 0.5, 0.999])
@pytest.mark.parametrize("lams", [None, [2.0, 0.001], [0.1, 1e-9]], ids=["path", "leap", "tiny"])
def test_elastic_net_paths_on_nearly_collinear_columns_equal_sklearn(diabetes, ratio, lams):
    X = np.c_[np.ones(len(diabetes)), diabetes.drop(columns="target")]
    y, w = diabetes["target"].to_numpy(), np.random.default_rng(0).poisson(size=(3, len(X))) * 1.0
    model = gms.Model(X, y, penalty=gms.ElasticNet(lams, l1_ratio=ratio))
    paths = model.solver.solve_grid(torch.tensor(w)).params.numpy()
    for row, path in zip(w, paths, strict=True):
        for lam, found in zip(model.fit().params.index.unique("lam"), path, strict=True):
            truth = sklearn_elastic_net(X, y, row, lam, ratio, True)
            np.testing.assert_allclose(found, truth, rtol=1e-6, atol=1e-5)


def test_duplicated_and_vanishing_columns(frame):
    X, y = design(frame), frame["y"].to_numpy()
    rare, w = np.arange(300) < 3, np.arange(300) >= 3
    model = gms.Model(np.column_stack([X, X[:, 1], rare]), y, penalty=gms.Lasso([0.1, 0.01]))
    truth = sklearn_elastic_net(X, y, w * 1.0, 0.01, 1, True)
    for found in (
        model.solve(w, lam=0.01),
        model.solver.solve_grid(torch.tensor(w[None])).params[0, 1],
    ):
        np.testing.assert_allclose([found[0], found[1] + found[3], found[2]], truth, atol=1e-6)
        assert found[4] == 0


@pytest.mark.parametrize("standardize", [True, False])
def test_own_loss_takes_the_same_penalty(frame, standardize):
    def logistic(theta, X, y):
        return torch.nn.functional.softplus(X @ theta) - y * (X @ theta)

    X, y, w = design(frame), frame["event"].to_numpy(float), frame["w"].to_numpy()
    penalty = gms.Lasso(0.01, standardize=standardize)
    model = gms.Model.from_loss(logistic, (X, y), start=np.zeros(3), penalty=penalty)
    sd = np.sqrt(np.cov(X[:, 1:].T, aweights=w, ddof=0).diagonal()) if standardize else 1
    options = {"l1_ratio": 1, "solver": "saga", "tol": 1e-12, "max_iter": 10**5, "random_state": 0}
    peer = linear_model.LogisticRegression(C=1 / (0.01 * w.sum()), **options).fit(
        X[:, 1:] / sd, y, w
    )
    np.testing.assert_allclose(
        model.solve(w), np.r_[peer.intercept_, peer.coef_[0] / sd], atol=1e-5
    )


def test_own_penalty_equals_scipy(frame):
    X, y, w = design(frame), frame["y"].to_numpy(), frame["w"].to_numpy()
    model = gms.Model(
        X, y, penalty=gms.Penalty(lambda b: (b[1:] ** 2 + 0.01).sqrt().sum(), [0.02, 0.2])
    )

    def objective(b):
        return np.average((y - X @ b) ** 2, weights=w) / 2 + 0.2 * np.sqrt(b[1:] ** 2 + 0.01).sum()

    np.testing.assert_allclose(
        model.solve(w, lam=0.2), minimize(objective, np.zeros(3), tol=1e-9).x, atol=1e-5
    )


def test_excluded_terms_are_not_penalised(frame):
    model = gms.Model.from_formula("y ~ x + z", frame, penalty=gms.Lasso(10, exclude=["z"]))
    slope, intercept = np.polyfit(frame["z"], frame["y"], 1)
    np.testing.assert_allclose(model.fit().params, [intercept, 0, slope])


def test_the_ridge_sandwich_is_the_infinitesimal_jackknife(frame):
    X, y = design(frame), frame["y"].to_numpy()
    fits = [sklearn_elastic_net(X, y, 1 + 1e-5 * row, 0.5, 0, True) for row in np.eye(301, 300)]
    influence = (np.array(fits[:-1]) - fits[-1]) / 1e-5
    np.testing.assert_allclose(
        gms.Model(X, y, penalty=gms.Ridge(0.5)).fit().cov(), influence.T @ influence, rtol=1e-4
    )


def test_selection_frequency_runs_along_the_path():
    draws = gms.bootstrap(
        gms.Model(*lasso_design(200, 8), penalty=gms.Lasso([5, 0.2, 1e-4])), 300, seed=0
    )
    selected = draws.selection_frequency.unstack()
    assert selected.loc[5.0].tolist() == [1] + [0] * 8
    assert selected.loc[0.2, "x2"] == 1 and selected.loc[0.2, "x8"] < 0.3
    assert selected.loc[1e-4].min() > 0.95
    assert "selected" in draws.summary().table


def test_a_penalty_cannot_rescue_an_intercept_without_events(frame):
    model = gms.Model.from_formula("event ~ x", frame, loss="logistic", penalty=gms.Ridge(0.1))
    assert model.solve([frame["event"] == 0], status=True)[1].tolist() == ["unidentified"]


def test_terms_that_a_penalty_misses_are_still_checked(frame):
    frame.loc[frame["level"] == "c", "event"] = 0
    options = {"formula": "event ~ x + level", "data": frame, "loss": "logistic"}
    with pytest.raises(gms.SeparationError, match=r"for 'level\[T\.c\]'"):
        gms.Model.from_formula(penalty=gms.Penalty(lambda b: b[1] ** 2, 0.01), **options).fit()
    lasso = gms.Model.from_formula(penalty=gms.Lasso(0.01), **options)
    status = lasso.solve(np.ones((2, 300)), lam=[0, 0.01], status=True)[1]
    assert status.tolist() == ["unidentified", "converged"]


def test_refusals(frame):
    with pytest.raises(gms.InputError, match="smooth loss"):
        gms.Model.from_formula("y ~ x", frame, loss=gms.Quantile(0.5), penalty=gms.Lasso(1))
    with pytest.raises(gms.InputError, match=r"gms\.bootstrap"):
        gms.Model.from_formula("y ~ x", frame, penalty=gms.Lasso(0.1)).fit().cov()
    with pytest.raises(gms.InputError, match="standardize=False"):
        gms.Model.from_loss(
            lambda b, y: (y - b) ** 2, (frame["y"],), start=[0], penalty=gms.Ridge(1)
        )
    with pytest.raises(gms.InputError, match="above 0"):
        gms.Lasso(-1)
