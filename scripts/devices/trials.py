"""What only a simulated device can show: its traffic, running out of memory, and CPU-bound code."""

import warnings
from math import inf

import numpy as np
import torch

import gms
from gms.basics import devices

from designs import RAND_COVARIATES, logistic_design
from devices.cases import DATA, X, smooth
from devices.simulated import CARD, NAME


def counted(work, *args, **options):
    CARD.tally.clear()
    work(*args, **options)
    return {name: CARD.tally[name] for name in ("waits", "copies", "bytes")}


def traffic():
    """Waits, copies and bytes for a training step and a chunk of draws, on RAND HIE."""
    formula, data = f"mdvis ~ {RAND_COVARIATES}", gms.datasets.rand_hie()
    model = gms.Model.from_formula(formula, data, loss="poisson", device=NAME)
    module = gms.GeneratorModule(model, seed=0, max_steps=1).to(NAME)
    generator = module.to_generator()

    def step(number):
        module.loss((number,)).backward()

    step(0)
    found = {f"A training step of {module.recipe.batch_size} draws": counted(step, 1)}
    for kind, source, size in (("generated", generator, 2000), ("exact", model, 200)):
        weight_map = source.weight_map()
        weights = weight_map.stream(0)[0:size]
        weight_map(weights[:10])  # which makes the working copies
        found[f"{size:,} {kind} draws"] = counted(lambda: weight_map(weights).params.cpu())  # noqa: B023
    return found


def with_little_memory(reported, megabytes=40):
    """The gap from the CPU's lasso draws, the most memory held, and how often it ran out."""
    design, y, _ = logistic_design(2000, 20)
    model = gms.Model(design, y, loss="logistic", penalty=gms.Lasso(0.01))
    expected = gms.bootstrap(model, 600, seed=0)
    CARD.capacity, CARD.reports_memory, CARD.peak = megabytes * 2**20, reported, 0
    CARD.tally.clear()
    devices._gpu_cells.cache_clear()
    try:
        found = gms.bootstrap(model, 600, seed=0, device=NAME)
    finally:
        CARD.capacity = inf
        devices._gpu_cells.cache_clear()
    gap = ((found.samples - expected.samples).abs().max() / expected.se.max()).max()
    return {"gap": gap, "share": CARD.peak / (megabytes * 2**20), "ran out": CARD.tally["refusals"]}


def large_design():
    """The bytes that a fit copies to the device, over those of a design of five million cells."""
    design, y, _ = logistic_design(100_000, 50, length=1)
    return counted(gms.Model(design, y, loss="logistic").to(NAME).fit)["bytes"] / design.nbytes


def bound_to_the_cpu(trainer):
    """For functions that hold or make a CPU tensor: whether each way in says so, and its gap."""
    held, data = torch.tensor([1.0, 2, 3], dtype=torch.float64), (X, DATA["y"])

    def own(function):
        return lambda **options: gms.Model.from_loss(function, data, start=[0] * 3, **options)

    penalty = gms.Penalty(lambda theta: (held * theta**2).sum(), 0.1)
    makers = {
        "holds": own(lambda theta, X, y: smooth(theta * held, X, y)),
        "makes": own(lambda theta, X, y: smooth(theta, X, y + torch.zeros(len(y)))),
        "penalty": lambda **options: gms.Model(*data, penalty=penalty, **options),
    }
    found, quick = {}, {"seed": 0, "max_steps": 3, "n_groups": 20, "correct": False}
    for name, make in makers.items():
        on_cpu = {"accelerator": "cpu"}
        ways = {
            "made": (lambda m=make: m(device=NAME), make),
            "moved": (lambda m=make: m().to(NAME), make),
            "trained": (
                lambda m=make: gms.train(m(), trainer=trainer(), **quick),
                lambda m=make: gms.train(m(), trainer=on_cpu, **quick),  # noqa: B023
            ),
        }
        for way, pair in ways.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                there, here = (gms.bootstrap(source(), 50, seed=0) for source in pair)
            said = any("stays on cpu" in str(one.message) for one in caught)
            found[f"{name}, {way}"] = (
                said,
                np.abs((there.samples - here.samples) / here.se).max(axis=None),
            )
    return found
