"""Composite SGD on its paper's two designs: coverage in each regime, and mean squared error.

`paper` is the paper's recipe, with every data set a chain of one batch. `default` is ours.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch

import gms
import resampling
from gms.datasets import simulate_frailty, simulate_ising
from resampling.composite.components import ComponentSampler
from resampling.composite.optimiser import Optimiser
from resampling.composite.regimes import Covariances
from resampling.sgd.chains import Chains, Schedule

from designs import grid_network

N, PASSES = 2500, (1, 3)


def ising(n_items):
    """A maker of models, the truth, and the paper's step."""
    matrix = grid_network(n_items)
    truth = np.r_[np.diag(matrix), matrix[np.triu_indices(n_items, 1)]]
    return lambda seed: gms.ising(simulate_ising(matrix, N, seed=seed)), truth, 1.0


def frailty(n_items):
    rates = np.resize([-0.25, 0.25], n_items)

    def make(seed):
        return gms.gamma_frailty(simulate_frailty(rates, N, rho=0.5, xi=0.25, seed=seed))

    return make, np.r_[rates, 0.5, 0.25], 2 / (n_items * (n_items - 1) / 2)


# The design, its data sets for each recipe, and its samplings with their recycling windows.
STUDIES = {
    "Ising, 10 items": (ising(10), 200, 100, {"standard": 1, "bernoulli": 1, "hyper": 1}),
    "Ising, 20 items": (ising(20), 100, 50, {"standard": 1, "hyper": 1}),
    "frailty, 20 items": (frailty(20), 150, 50, {"standard": 500, "hyper": 500}),
}


def paper_runs(models, step, sampler, rng):
    """For each length, each model's estimate and covariances."""
    problems = [model.problem for model in models]
    stacked = problems[0].objective.with_data([torch.cat([p.objective.data[0] for p in problems])])
    optimiser = Optimiser(problems[0].on_rows(stacked), None, sampler, Schedule(step))
    chains = Chains.at(torch.zeros(len(models), len(problems[0].terms)))
    shifts, count = N * torch.arange(len(models))[:, None], sampler.n_components
    while chains.n_seen < N * max(PASSES):
        draws = [sampler(rng, 500) for _ in models]
        width = max(cells.shape[1] for cells, _ in draws)
        padded = [[np.pad(a, ((0, 0), (0, width - a.shape[1]))) for a in pair] for pair in draws]
        for cells, real in torch.from_numpy(np.array(padded)).permute(2, 1, 0, 3):
            gradient = partial(
                optimiser.gradient, cells // count + shifts, cells % count, real.double()
            )
            chains = chains.advance(gradient, 1, optimiser.schedule(chains.n_seen))
            chains = chains.burnt_in() if chains.n_seen == N // 4 else chains
        if chains.n_seen / N in PASSES:
            for problem, theta in zip(
                problems, stacked.constrained(chains.average)[0], strict=True
            ):
                covariances = Covariances.at(problem, theta, sampler, chains.n_averaged)
                yield (
                    chains.n_seen // N,
                    theta.numpy(),
                    [covariances.in_regime(k) for k in (1, 2, 3)],
                )


def default_runs(models, sampling):
    for seed, model in enumerate(models):
        step = None  # chosen at T = n, so the same for both lengths
        for passes in PASSES:
            result = resampling.composite_sgd(
                model, sampling=sampling, n_steps=passes * N, step=step, seed=seed
            )
            step = result.step
            yield passes, result.params.to_numpy(), [result.regime(k).cov() for k in (1, 2, 3)]


def report(label, runs, truth):
    rows = []
    for passes, theta, covariances in runs:
        covered = [np.mean(abs(theta - truth) < 1.96 * np.diag(c) ** 0.5) for c in covariances]
        rows.append((passes, *covered, 1000 * np.mean((theta - truth) ** 2)))
    table = pd.DataFrame(rows, columns=["passes", "regime 1", "regime 2", "regime 3", "1000 MSE"])
    for passes, part in table.groupby("passes"):
        cells = [f"{c.mean():.3f} ({c.sem():.3f})" for _, c in part.iloc[:, 1:].items()]
        print(*label, f"{passes}n", *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.StatisticalWarning)
    print("regimes 1, 2 and 3, then 1000 x the mean squared error")
    for recipe in sys.argv[1:] or ("paper", "default"):
        for name, ((make, truth, step), n_paper, n_default, samplings) in STUDIES.items():
            models = [make(seed) for seed in range(n_paper if recipe == "paper" else n_default)]
            count = len(models[0].problem.objective.component_weights)
            for sampling, window in samplings.items():
                if recipe == "paper":
                    sampler = ComponentSampler(sampling, N, count, window)
                    runs = paper_runs(models, step, sampler, np.random.default_rng(2**40))
                else:
                    runs = default_runs(models, sampling)
                report((recipe, name, sampling), runs, truth)
