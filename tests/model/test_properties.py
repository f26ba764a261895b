"""Ways of rewriting a table that must not change an answer, on seeded random problems."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import gms

N_ROWS, N_TERMS, N_DRAWS = 160, 4, 12
KINDS = {
    "linear": {},
    "logistic": {"loss": "logistic"},
    "probit": {"loss": "probit"},
    "poisson": {"loss": "poisson"},
    "gamma": {"loss": "gamma"},
    "negative binomial": {"loss": gms.NegativeBinomial(0.5)},
    "huber": {"loss": gms.Huber(1.0)},
    "quantile": {"loss": gms.Quantile(0.3)},
    "lasso": {"penalty": gms.Lasso(0.05)},
    "logistic net": {"loss": "logistic", "penalty": gms.ElasticNet(0.02)},
    "ridge": {"penalty": gms.Ridge(0.3)},
    "own": {},
}


@dataclass(frozen=True)
class Case:
    """A problem, and resampling weights `w` that follow its rows."""

    kind: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None
    w: np.ndarray

    def rows(self, rows):
        cluster = None if self.cluster is None else self.cluster[rows]
        parts = self.X[rows], self.y[rows], self.weights[rows], cluster, self.w[:, rows]
        return Case(self.kind, *parts)

    def model(self, **options):
        options = {"weights": self.weights, "cluster": self.cluster} | KINDS[self.kind] | options
        if self.kind != "own":
            return gms.Model(self.X, self.y, **options)

        def pseudo_huber(theta, X, y):
            return (1 + (y - X @ theta) ** 2).sqrt()

        return gms.Model.from_loss(pseudo_huber, (self.X, self.y), start=[0] * N_TERMS, **options)

    def answers(self, **options):
        """The fit and then the exact draws; and standard errors, which l1 penalties lack."""
        model = self.model(**options)
        fit = model.fit()
        se = None if self.kind in ("lasso", "logistic net") else fit.se.to_numpy()
        return np.vstack([fit.params, model.solve(self.w)]), se


@pytest.fixture(params=[(kind, seed) for kind in KINDS for seed in (0, 1)], ids=str)
def drawn(request):
    """A case, with clusters for the odd seed, and the random source to change it with."""
    kind, seed = request.param
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    X = np.column_stack([np.ones(N_ROWS), rng.normal(size=(N_ROWS, N_TERMS - 1))])
    signal = X @ rng.uniform(-0.5, 0.5, N_TERMS)
    if kind.startswith(("logistic", "probit")):
        y = 1.0 * (rng.logistic(size=N_ROWS) < signal)
    elif kind in ("poisson", "negative binomial", "gamma"):
        y = rng.gamma(3, np.exp(signal)) if kind == "gamma" else rng.poisson(2 * np.exp(signal))
    else:
        y = signal + rng.standard_t(5, N_ROWS)
    cluster = rng.permutation(N_ROWS) // 3 if seed % 2 else None
    w = rng.exponential(size=(N_DRAWS, N_ROWS))
    return Case(kind, X, y, rng.uniform(0.5, 2, N_ROWS), cluster, w), rng


def assert_same(one, other, scale=1.0, with_se=True):
    (estimates, se), (others, other_se) = one, other
    np.testing.assert_allclose(others[0] * scale, estimates[0], rtol=1e-6, atol=1e-7)
    # Each of the two solves may stop 0.01 standard errors short.
    allowed = 0.02 * (estimates.std(0) if se is None else se) + 1e-7
    assert (np.abs(others * scale - estimates) <= allowed).all()
    if with_se and se is not None:
        np.testing.assert_allclose(other_se * scale, se, rtol=1e-5)


def test_row_order(drawn):
    case, rng = drawn
    assert_same(case.answers(), case.rows(rng.permutation(N_ROWS)).answers())


def test_column_scale(drawn):
    case, rng = drawn
    scale = np.array([1, *10 ** rng.uniform(-5, 5, N_TERMS - 1)])
    assert_same(case.answers(), replace(case, X=case.X * scale).answers(), scale)


def test_weight_scale(drawn):
    case, rng = drawn
    prior, each = 10 ** rng.uniform(-20, 20), 10 ** rng.uniform(-6, 6, (N_DRAWS, 1))
    rescaled = replace(case, weights=case.weights * prior, w=case.w * each)
    assert_same(case.answers(), rescaled.answers())


def test_integer_weights_are_repeated_rows(drawn):
    case, rng = drawn
    counts = rng.integers(1, 4, N_ROWS)
    repeated = case.rows(np.repeat(np.arange(N_ROWS), counts)).answers()
    assert_same(repeated, case.answers(frequency=counts))
    # As sampling or resampling weights they give the same estimates, from less information.
    assert_same(repeated, case.answers(weights=case.weights * counts), with_se=False)
    resampled = case.model().solve(np.vstack([counts, case.w * counts]))
    assert (np.abs(resampled - repeated[0]) <= 0.02 * case.answers()[0].std(0) + 1e-7).all()


def test_a_zero_weight_is_a_dropped_row(drawn):
    case, rng = drawn
    kept = rng.random(N_ROWS) > 0.15
    dropped = case.rows(kept).answers()
    wild = replace(case, X=np.where(kept[:, None] | (np.arange(N_TERMS) == 0), case.X, 50))
    assert_same(dropped, wild.answers(weights=case.weights * kept))
    assert_same(dropped, wild.answers(frequency=1 * kept))


@pytest.mark.filterwarnings("ignore::gms.AccuracyWarning")
def test_procedures_give_the_same_draws_on_other_scales(frame):
    def results(unit, weight):
        table = frame.assign(x=frame["x"] * unit, w=frame["w"] * weight)
        plain = gms.Model.from_formula("count ~ x", table, loss="poisson", weights="w")
        lasso = gms.Model.from_formula(
            "y ~ x + z", table, penalty=gms.Lasso([0.1, 0.01]), weights="w"
        )
        generator = gms.train(plain, seed=0, n_groups=20, max_steps=20, width=8)
        double = gms.double_bootstrap(plain, 60, 20, seed=0).conf_int(0.8, "studentized")
        return (
            np.vstack([gms.bootstrap(s, 50, seed=0).samples for s in (plain, generator)])
            * [1, unit],
            double.to_numpy().T * [1, unit],
            gms.cross_validate(lasso, 4, 5, seed=0).samples,
            plain.fit().se.to_numpy() * [1, unit],
        )

    (draws, ends, curves, se), others = results(1, 1), results(1e6, 1e-9)
    assert (np.abs(np.vstack(others[:2]) - np.vstack([draws, ends])) < 0.02 * se).all()
    np.testing.assert_allclose(others[2], curves, rtol=1e-4)
