"""Three experiments of the sampler paper: its Figures 1, 2 and 9."""

import sys
import warnings

import numpy as np
import pandas as pd
import torch

import gms
from gms.generator.network.layers import Architecture
from gms.generator.training.preparation import prepare
from gms.generator.training.recipe import recipe_for
from gms.weights.schemes import SCHEMES

from designs import logistic_design


def show(rows, *labels):
    table = pd.DataFrame(rows).groupby(list(labels), sort=False).agg(["mean", "sem"])
    print(table.round(3), end="\n\n", flush=True)


def linear_model(n, theta, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, len(theta)))
    y = X @ theta + rng.standard_normal(n)
    return gms.Model(X, y), torch.tensor(X).float(), torch.tensor(y).float()


def supervised(n_steps=4000):
    """The same plain network and optimiser, on solved examples or on the integrative loss."""
    (model, X, y), rows = linear_model(100, np.eye(10)[0], 0), []

    def weights(count):
        draws = torch.empty(count, 100).exponential_()
        return draws / draws.mean(1, keepdim=True)

    def error(network, w, exact):
        with torch.no_grad():
            return float(((network(w, None, None, w[:1, :0]) - exact) / sd).square().mean().sqrt())

    torch.manual_seed(0)
    truth = model.solve(fresh := weights(5000)).float()
    sd = truth.std(0)
    for n_examples in (500, 5000, None) * 3:
        network = Architecture(False, True, 100, 10, 0, width=200, depth=3).build()
        optimizer = torch.optim.Adam(network.parameters(), 1e-3, fused=True)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, n_steps)
        solved = model.solve(examples := weights(n_examples or 500)).float()
        for _ in range(n_steps):
            picked = torch.randint(len(examples), (100,))
            w = examples[picked] if n_examples else weights(100)
            theta = network(w, None, None, w[:1, :0])
            losses = (theta - solved[picked]) ** 2 if n_examples else w * (y - theta @ X.T) ** 2
            optimizer.zero_grad()
            losses.mean().backward()
            optimizer.step()
            schedule.step()
        errors = {"seen": error(network, examples, solved), "fresh": error(network, fresh, truth)}
        rows.append({"examples": n_examples or "integrative", **errors})
    show(rows, "examples")


def subgroups():
    """Exact solves on subgroup weights, over those on the rows: the standard errors' ratio."""
    rows, scheme = [], SCHEMES["bayesian"]
    for seed in range(20):
        model = linear_model(1000, np.linspace(-2, 2, 10), seed)[0]
        rng = np.random.default_rng(seed)
        se = gms.bootstrap(model, 10_000, seed=seed).se.to_numpy()
        for size in (5, 25, 100):
            for balance in (False, True):
                recipe = recipe_for("default", model, {"balance": balance})
                groups = prepare(model, recipe, scheme, size, False, None, seed).domain.groups
                ratios = model.solve(groups.spread(scheme.draw(rng, groups, 10_000))).std(0) / se
                figures = {"ratio": ratios.mean(), "rms error": np.sqrt(np.mean((ratios - 1) ** 2))}
                rows.append({"subgroups": size, "balanced": balance, **figures})
    show(rows, "subgroups", "balanced")


def architectures():
    """The bare network's error, with and without the weight-multiplicative term."""
    length = np.linalg.norm(np.linspace(-0.5, 0.5, 100))
    model, rows = gms.Model(*logistic_design(1000, 100, 0, length)[:2], loss="logistic"), []
    recipes = {
        "paper, 1 x 500": {"preset": "paper", "width": 500, "depth": 1, "max_steps": 3000},
        "paper, 3 x 500": {"preset": "paper", "width": 500, "depth": 3, "max_steps": 3000},
        "default": {"max_steps": 500},
    }
    for name, recipe in recipes.items():
        for architecture in ("wm-mlp", "mlp") * 2:
            options = {"architecture": architecture, "early_stopping": False, "seed": len(rows)}
            error = gms.train(model, **recipe, **options).report.raw_error
            rows.append({"recipe": name, "architecture": architecture, "error": error})
    show(rows, "recipe", "architecture")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.StatisticalWarning)
    parts = {part.__name__: part for part in (supervised, subgroups, architectures)}
    for name in sys.argv[1:] or parts:
        parts[name]()
