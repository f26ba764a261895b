"""A clustered, unbalanced panel with firm and year effects, against a loop of pyfixest fits."""

import numpy as np
import pandas as pd

from harness import CORES, alone, on_every_core, peak_gigabytes, timed

YEARS, ROUNDS = 10, 3
FORMULAS = {
    "linear": "y ~ x1 + x2 + d | firm + year",
    "poisson": "count ~ x1 + x2 + d | firm + year",
}
# Our draws and pyfixest's for each timing.
DRAWS = {"linear": (10_000, 60), "poisson": (500, 25)}


def panel(n_firms):
    """A fifth of the rows are missing, and treatment starts in different years."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.flatnonzero(rng.random(n_firms * YEARS) < 0.8), YEARS)
    level = rng.normal(size=n_firms)[firm] + rng.normal(size=YEARS)[year] / 2
    x1, x2 = rng.normal(size=(2, len(firm))) + level / 2
    d = (year >= rng.integers(3, 2 * YEARS, n_firms)[firm]).astype(float)
    signal = x1 / 2 - x2 / 4 + d / 3 + level
    y = signal + rng.normal(size=n_firms)[firm] * year / YEARS + rng.normal(size=len(firm))
    count = rng.poisson(np.exp(1 + signal / 2))
    columns = {"firm": firm, "year": year, "x1": x1, "x2": x2, "d": d, "y": y, "count": count}
    return pd.DataFrame(columns)


def firm_weights(table, n_draws):
    weights = np.random.default_rng(1).exponential(size=(n_draws, table["firm"].max() + 1))
    return weights[:, table["firm"]]


def ours(table, loss, n_draws, rounds):
    """Seconds for each draw, with reading the formula and the fit; and the peak memory."""
    import gms

    def run(table, n_draws):
        model = gms.Model.from_formula(FORMULAS[loss], table, loss=loss, cluster="firm")
        draws = gms.bootstrap(model, n_draws, seed=0, progress=False)
        assert not draws.n_failed
        return draws.conf_int(0.8)  # which few draws can resolve

    run(panel(100), 100)  # for the imports
    return min(timed(run, table, n_draws)[1] for _ in range(rounds)) / n_draws, peak_gigabytes()


def pyfixest_fit(table, loss, weights):
    import pyfixest

    table["w"] = weights
    fit = pyfixest.feols if loss == "linear" else pyfixest.fepois
    quick = {"vcov": "iid", "copy_data": False, "store_data": False, "lean": True}
    return fit(FORMULAS[loss], table, weights="w", fixef_rm="none", **quick).coef().to_numpy()


def informative(table, loss):
    """Without the firms that pyfixest would otherwise drop in each draw."""
    firms = table.groupby("firm")["count"]
    kept = (firms.transform("size") > 1) & ((firms.transform("sum") > 0) | (loss == "linear"))
    return table[kept].reset_index(drop=True)


def pyfixest_loop(start_together, table, loss):
    weights = firm_weights(table, DRAWS[loss][1])
    pyfixest_fit(table, loss, weights[0])
    start_together()
    rounds = (timed(lambda: [pyfixest_fit(table, loss, w) for w in weights]) for _ in range(ROUNDS))
    return min(seconds for _, seconds in rounds) / len(weights)


def disagreement(table, loss):
    """The largest difference from pyfixest on the same weights, in standard errors."""
    import gms

    model = gms.Model.from_formula(FORMULAS[loss], table, loss=loss, cluster="firm")
    weights = firm_weights(table, 5)
    theirs = np.array([pyfixest_fit(table, loss, w) for w in weights])
    return np.abs((model.solve(weights) - theirs) / model.fit().se.to_numpy()).max()


def large(loss, n_draws):
    return ours(panel(100_000), loss, n_draws, 1)


if __name__ == "__main__":
    print(f"| 1,000 firms | gms, ms a draw | pyfixest on {CORES} cores | Ratio | Difference, SE |")
    print("| --- | --- | --- | --- | --- |")
    for loss, (n_draws, _) in DRAWS.items():
        table = informative(panel(1000), loss)
        each = alone(ours, table, loss, n_draws, ROUNDS)[0]
        peer = on_every_core(pyfixest_loop, table, loss)
        figures = f"{each * 1e3:.3f} | {peer * 1e3:.1f} | {peer / each:.0f}"
        print(f"| {loss} | {figures} | {alone(disagreement, table, loss):.0e} |", flush=True)
    print("\n| 100,000 firms | Draws | Seconds in all | Peak GB |\n| --- | --- | --- | --- |")
    for loss, n_draws in (("linear", 1000), ("poisson", 40)):
        each, memory = alone(large, loss, n_draws)
        print(f"| {loss} | {n_draws:,} | {each * n_draws:.1f} | {memory:.2f} |", flush=True)
