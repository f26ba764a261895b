"""Exact logistic draws against scikit-learn, statsmodels and scipy.stats.bootstrap."""

import numpy as np

from designs import logistic_design
from harness import alone, on_every_core, timed

ROUNDS = 2
# scikit-learn's default tolerance, then tighter ones.
TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6)


def ours(n, p, n_draws):
    import gms

    model = gms.Model(*logistic_design(n, p)[:2], loss="logistic")
    _, set_up = timed(gms.bootstrap, model, 2, seed=0)
    return timed(gms.bootstrap, model, n_draws, seed=0)[1] / n_draws, set_up


def own_loss(n, p, n_draws):
    """The time of a user's logistic loss over the built-in one's, written in three ways."""
    from torch.nn.functional import softplus

    import gms

    X, y, _ = logistic_design(n, p)
    losses = {
        "X @ theta": (lambda t, X, y: softplus(X @ t) - y * (X @ t), p),
        "an intercept apart": (lambda t, X, y: softplus((1 - 2 * y) * (t[0] + X @ t[1:])), p + 1),
        "a function of theta": (lambda t, X, y: softplus((1 - 2 * y) * (X @ (2 * t))), p),
    }
    models = {
        name: gms.Model.from_loss(loss, (X, y), start=np.zeros(n_terms))
        for name, (loss, n_terms) in losses.items()
    }
    models["built in"] = gms.Model(X, y, loss="logistic")
    rounds = [
        [timed(gms.bootstrap, model, n_draws, seed=0)[1] for model in models.values()]
        for _ in range(1 + ROUNDS)
    ]
    *seconds, built_in = np.min(rounds, axis=0)
    return {
        name: round(float(each / built_in), 1) for name, each in zip(losses, seconds, strict=True)
    }


def share_of_peak(n, p, n_draws):
    """The time that the gradients' matrix products need at the peak rate, over the whole time."""
    from unittest.mock import patch

    import torch

    import gms
    from gms.objectives.regression import Regression

    model, flops = gms.Model(*logistic_design(n, p)[:2], loss="logistic"), {}
    gradient = Regression.gradient

    def counted(self, theta, weights, eta=None):
        dtype = self.matrix.dtype
        flops[dtype] = flops.get(dtype, 0) + 2 * n * p * (len(theta) + len(weights))
        return gradient(self, theta, weights, eta)

    seconds = min(timed(gms.bootstrap, model, n_draws, seed=0)[1] for _ in range(ROUNDS))
    with patch.object(Regression, "gradient", counted):
        gms.bootstrap(model, n_draws, seed=0)
    squares = {dtype: torch.randn(2048, 2048).to(dtype) for dtype in flops}
    peaks = {
        d: 2 * 2048**3 / min(timed(torch.mm, a, a)[1] for _ in range(9)) for d, a in squares.items()
    }
    share = sum(flops[dtype] / peaks[dtype] for dtype in flops) / seconds
    return f"{share:.0%} of " + ", ".join(f"{v / 1e9:.0f} GFLOPS in {d}" for d, v in peaks.items())


def warm_sklearn(X, y, tolerance):
    """A refit for given weights, started from the full-data fit."""
    import sklearn
    from sklearn.linear_model import LogisticRegression

    sklearn.set_config(assume_finite=True, skip_parameter_validation=True)
    options = {"C": np.inf, "fit_intercept": False, "max_iter": 1000, "warm_start": True}
    peer = LogisticRegression(tol=tolerance, **options).fit(X, y)
    start = peer.coef_.copy()

    def refit(weights):
        peer.coef_ = start.copy()
        return peer.fit(X, y, sample_weight=weights).coef_[0].copy()

    return refit


def loop(start_together, n, p, n_draws, peer, tolerance=None):
    X, y, _ = logistic_design(n, p)
    refit = warm_sklearn(X, y, tolerance) if peer == "sklearn" else warm_statsmodels(X, y)
    rng = np.random.default_rng(0)
    start_together()
    return timed(lambda: [refit(rng.exponential(size=n)) for _ in range(n_draws)])[1] / n_draws


def warm_statsmodels(X, y):
    import statsmodels.api as sm

    start = sm.Logit(y, X).fit(disp=0).params
    family = sm.families.Binomial()
    return lambda w: sm.GLM(y, X, family, var_weights=w).fit(start_params=start).params


def scipy_bootstrap(start_together, n, p, n_draws):
    from scipy.stats import bootstrap

    refit = warm_sklearn(*logistic_design(n, p)[:2], TOLERANCES[0])
    options = {"n_resamples": n_draws, "method": "basic", "vectorized": False, "rng": 0}
    start_together()
    rows = (np.arange(n),)
    return (
        timed(bootstrap, rows, lambda i: refit(np.bincount(i, minlength=n)), **options)[1] / n_draws
    )


def errors(n, p):
    """The worst coefficient of 20 draws, in standard errors, against float64 Newton."""
    from scipy.special import expit

    import gms

    X, y, _ = logistic_design(n, p)
    model = gms.Model(X, y, loss="logistic")
    weights = np.random.default_rng(1).exponential(size=(20, n))
    fit, truth = model.fit(), []
    for w in weights:
        theta = fit.params.to_numpy()
        for _ in range(8):
            mu = expit(X @ theta)
            theta = theta + np.linalg.solve((X.T * (w * mu * (1 - mu))) @ X, X.T @ (w * (y - mu)))
        truth.append(theta)
    found = {tol: list(map(warm_sklearn(X, y, tol), weights)) for tol in TOLERANCES}
    found["gms"] = model.solve(weights)
    return {k: np.abs((np.array(v) - truth) / fit.se.to_numpy()).max() for k, v in found.items()}


def compare(n, p, n_draws):
    error = alone(errors, n, p)
    matched = next((tol for tol in TOLERANCES if error[tol] <= 0.01), TOLERANCES[-1])
    few = n_draws // 20
    rounds = []
    for _ in range(ROUNDS):  # interleaved, and the best is kept, so busy spells do not count
        seconds, set_up = alone(ours, n, p, n_draws)
        peers = [on_every_core(loop, n, p, few, "sklearn", tol) for tol in (TOLERANCES[0], matched)]
        rounds.append([seconds, set_up, *peers])
    seconds, set_up, default, tight = np.min(rounds, axis=0)
    table = {
        "gms": (seconds, error["gms"]),
        "scikit-learn, default tolerance": (default, error[TOLERANCES[0]]),
        f"scikit-learn, tol={matched:g}": (tight, error[matched]),
        "scipy.stats.bootstrap of scikit-learn": (
            on_every_core(scipy_bootstrap, n, p, few),
            np.nan,
        ),
        "statsmodels GLM": (on_every_core(loop, n, p, 4, "statsmodels"), np.nan),
    }
    print(f"\nA({n}, {p}); the fit and set-up took {set_up:.2f} s")
    for name, (each, worst) in table.items():
        print(
            f"{name:40}{each * 1e3:9.3f} ms {each / seconds:8.1f} x   error {worst:.4f} SE",
            flush=True,
        )
    print("share of the matrix-product peak:", alone(share_of_peak, n, p, n_draws // 4))
    print("own loss over built in:", alone(own_loss, n, p, n_draws // 16), flush=True)


if __name__ == "__main__":
    compare(5000, 200, 8000)
    compare(10_000, 300, 3000)
