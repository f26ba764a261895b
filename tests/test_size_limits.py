"""Many folds, many subgroups and large networks: served, or refused by name before any work."""

import sys
import tracemalloc

import numpy as np
import pytest

import gms
from gms.basics import limits
from gms.basics.errors import for_command
from gms.solvers import PenalisedSolver, SmoothSolver

N = 100_000


def design(n):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    return X, X[:, 1] + rng.normal(size=n)


def ridge(n, **options):
    return gms.Model(*design(n), penalty=gms.Ridge([0.5, 0.01], standardize=False), **options)


def solve_at_once(count, monkeypatch):
    for solver in (PenalisedSolver, SmoothSolver):
        monkeypatch.setattr(solver, "chunk", count)


@pytest.fixture(scope="module")
def large():
    return ridge(N)


@pytest.fixture(autouse=True)
def six_gigabytes(monkeypatch, request):
    if "ulimit" not in request.node.name:
        monkeypatch.setattr(limits, "memory_budget", lambda: 6 * 2**30 // 4)


def test_leave_one_out_equals_the_closed_form_and_holds_no_square_table(monkeypatch):
    n = 1000
    solve_at_once(50, monkeypatch)
    (X, y), model = design(n), ridge(n)
    tracemalloc.start()
    cv = gms.cross_validate(model, np.arange(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    for lam, found in cv.mean.items():
        solved = np.linalg.solve(X.T @ X + np.diag([0, (n - 1) * lam]), X.T).T
        residuals = (y - X @ (solved.T @ y)) / (1 - (X * solved).sum(1))
        assert found == pytest.approx(np.mean(residuals**2) / 2, rel=1e-6)
    assert peak < 4 * n * n


@pytest.mark.parametrize("weight_held_out", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"cluster": np.arange(60) // 2}, {"frequency": np.arange(60) % 4}], ids=list
)
def test_folds_taken_a_few_at_a_time_give_the_same_curves(options, weight_held_out, monkeypatch):
    def curves():
        cv = gms.cross_validate(ridge(60, **options), 7, 4, weight_held_out=weight_held_out, seed=0)
        return np.vstack([cv.mean, cv.se, cv.samples])

    together = curves()
    solve_at_once(3, monkeypatch)
    np.testing.assert_allclose(curves(), together, rtol=1e-4)


@pytest.mark.parametrize("procedure", [gms.cross_validate, gms.train])
@pytest.mark.parametrize("folds", [50_000, np.arange(N) // 2], ids=["count", "labels"])
def test_too_many_folds_are_refused(large, procedure, folds):
    with pytest.raises(gms.InputError, match="50,000 folds are above the limit of 4,000") as error:
        procedure(large, folds=folds)
    assert "--folds 10" in for_command(error.value)


def test_folds_that_need_a_whole_table_are_held_to_memory(large):
    with pytest.raises(gms.InputError, match="3,000 folds are above the limit of 1,006"):
        gms.train(large, folds=3000)
    with pytest.raises(gms.InputError, match="3,000 folds are above the limit of 1,006"):
        gms.cross_validate(ridge(N, frequency=np.full(N, 2)), 3000)
    with pytest.raises(gms.InputError, match="more than the 40 observations"):
        gms.cross_validate(ridge(20, frequency=np.full(20, 2)), 10**9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_groups": 90_000}, "n_groups is 90,000, above the limit of 10,000"),
        ({"width": 10**7}, "width 10,000,000 .* above the limit"),
        ({"depth": 10**9}, "depth 1,000,000,000 .* above the limit"),
        ({"preset": "paper", "width": 50_000}, "width 50,000 .* above the limit"),
        ({"batch_size": 10**7}, "batch_size of 10,000,000 is above the limit"),
        ({"batch_size": 5000, "row_batch_size": None}, "100,000 rows a step"),
    ],
)
def test_a_run_that_is_too_large_is_refused(large, options, message):
    with pytest.raises(gms.InputError, match=message):
        gms.train(large, **options)


@pytest.mark.filterwarnings("ignore:Strata hold only")
def test_strata_that_need_too_many_subgroups_are_named():
    with pytest.raises(gms.InputError, match=r"6,000 cells.*Merge strata"):
        gms.train(ridge(18_000, strata=np.arange(18_000) // 3))


def test_many_subgroups_do_not_spoil_the_anchor():
    model = gms.Model(*design(4000))
    options = {"max_steps": 100, "batch_size": 32, "early_stopping": False, "correct": False}
    errors = gms.train(model, n_groups=2000, seed=0, **options).report.history["error"]
    assert errors.max() < 1.5 * errors.iloc[0]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_the_budget_follows_ulimit(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2**26, -1))
    assert limits.memory_budget() == 2**24


def test_huge_grids_and_inner_draws_are_refused(mild):
    levels = np.linspace(1, 2, 20_000)
    with pytest.raises(gms.InputError, match="400,000,000 points"):
        gms.Model(np.eye(3), [1, 2, 4], loss=gms.Huber(levels), penalty=gms.Ridge(levels))
    with pytest.raises(gms.InputError, match="inner draws are above the limit"):
        gms.double_bootstrap(mild, 10, 10**10)
