"""A weighted treatment effect by stacked equations, against a statsmodels loop on every core."""

import numpy as np
from scipy.special import expit

from harness import alone, on_every_core, timed

N_ROWS, N_TERMS, N_DRAWS, N_PEER_DRAWS = 3000, 8, 10_000, 200


def study():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(N_ROWS), rng.normal(size=(N_ROWS, N_TERMS - 1))])
    treated = 1.0 * (rng.random(N_ROWS) < expit(X @ np.linspace(-0.3, 0.4, N_TERMS)))
    return X, treated, X.sum(1) / 2 + treated + rng.normal(size=N_ROWS)


def stacked(theta, X, d, y):
    """The propensity score's logistic regression, then each arm's weighted mean."""
    import torch

    score = torch.sigmoid(X @ theta[:-2])
    means = d / score * (y - theta[-2] - theta[-1]), (1 - d) / (1 - score) * (y - theta[-2])
    return torch.column_stack([X * (d - score)[:, None], *means])


def refit():
    import statsmodels.api as sm

    (X, d, y), family = study(), sm.families.Binomial()
    start = sm.GLM(d, X, family).fit().params

    def effect(w):
        score = sm.GLM(d, X, family, var_weights=w).fit(start_params=start).fittedvalues
        return np.average(y, weights=w * d / score) - np.average(
            y, weights=w * (1 - d) / (1 - score)
        )

    return effect


def ours():
    import gms

    model = gms.Model.from_equations(stacked, study(), start=np.zeros(N_TERMS + 2))
    _, set_up = timed(gms.bootstrap, model, 100, seed=0)
    draws, seconds = timed(gms.bootstrap, model, N_DRAWS, seed=0)
    loop = list(map(refit(), model.weight_map().stream(0)[0:50]))
    error = np.abs(draws.samples.iloc[:50, -1] - loop).max() / draws.se.iloc[-1]
    return seconds / N_DRAWS, set_up, error


def peer(start_together):
    effect, weights = refit(), np.random.default_rng(0).exponential(size=(N_PEER_DRAWS, N_ROWS))
    start_together()
    return timed(list, map(effect, weights))[1] / N_PEER_DRAWS


if __name__ == "__main__":
    (each, set_up, error), theirs = alone(ours), on_every_core(peer)
    print(
        f"gms: {each * 1e3:.3f} ms a draw, after {set_up:.1f} s; within {error:.1g} SE of the loop"
    )
    print(f"statsmodels: {theirs * 1e3:.2f} ms a draw, {theirs / each:.1f} times as long")
