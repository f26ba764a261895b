"""An Ising network the size of the composite SGD paper's survey: 28,643 people and 32 items."""

import numpy as np

from designs import grid_network
from harness import CORES, alone, on_every_core, peak_gigabytes, timed

N, ITEMS, ROUNDS = 28_643, 32, 5


def answers():
    from gms.datasets import simulate_ising

    return simulate_ising(grid_network(ITEMS), N, n_sweeps=50, seed=0)


def exact(table):
    import gms

    seconds = min(timed(lambda: gms.ising(table).fit().se)[1] for _ in range(ROUNDS))
    return seconds, peak_gigabytes()


def stochastic(table):
    import gms
    import resampling

    model = gms.ising(table)
    result, seconds = timed(resampling.composite_sgd, model, seed=0)
    fit = model.fit()
    return seconds, np.sqrt(np.mean(((result.params - fit.params) / fit.se) ** 2))


def step_cost(table):
    """Seconds for one iteration, drawing included, at these rows and at ten times as many."""
    import gms
    from resampling.common.observations import Observations
    from resampling.composite.components import ComponentSampler
    from resampling.composite.optimiser import Optimiser
    from resampling.sgd.chains import Chains, Schedule

    def timer(copies):
        problem = gms.ising(np.tile(table, (copies, 1))).problem
        sampler = ComponentSampler("hyper", copies * N, ITEMS)
        optimiser = Optimiser(problem, Observations.of_rows(problem), sampler, Schedule(0.1))
        start, rng = Chains.at(problem.start[None]), np.random.default_rng(0)
        return lambda: timed(optimiser.run, start, 4000, rng)[1] / 4000

    timers = timer(1), timer(10)
    return np.min([[run() for run in timers] for _ in range(ROUNDS)], axis=0)


def statsmodels_loop(start_together, table):
    """Seconds for each item's regression, with the standard errors that trust it."""
    import statsmodels.api as sm

    Y = table.to_numpy(float)

    def fit(item):
        X = Y.copy()
        X[:, item] = 1
        return sm.Logit(Y[:, item], X, check_rank=False, hasconst=True).fit(disp=0).bse

    start_together()
    items = range(0, ITEMS, CORES)
    return min(timed(lambda: [fit(j) for j in items])[1] for _ in range(ROUNDS)) / len(items)


if __name__ == "__main__":
    table = alone(answers)
    seconds, memory = alone(exact, table)
    print(f"exact fit with Godambe standard errors: {seconds:.2f} s, {memory:.2f} GB")
    for name, each in {
        "in one process": alone(statsmodels_loop, list, table),
        "a process for each core": on_every_core(statsmodels_loop, table),
    }.items():
        print(f"statsmodels, {name}: {ITEMS * each:.2f} s, {ITEMS * each / seconds:.2f} x")
    print("composite SGD: {:.1f} s, {:.2f} SE from the exact fit".format(*alone(stochastic, table)))
    small, large = alone(step_cost, table)
    print(
        f"an iteration: {small * 1e6:.0f} us, and {large / small:.2f} x that at ten times the rows"
    )
