"""Five million double-bootstrap fits on A(10000, 300), and agreement with the exact procedure."""

import sys
import warnings

import numpy as np

import gms

from designs import RAND_COVARIATES, logistic_design
from harness import peak_gigabytes, timed

N_OUTER, N_INNER = 5000, 1000
# Exact solves for the accuracy figure: outer draws, and inner ones for each of the first few.
N_CHECKED, N_FAMILIES, N_CHILDREN = 1000, 20, 200


def speed():
    model = gms.Model(*logistic_design(10_000, 300)[:2], loss="logistic")
    generator, training = timed(gms.train, model, double=True, seed=0)
    _, drawing = timed(gms.double_bootstrap, generator, N_OUTER, N_INNER, seed=0)
    print(generator.report, f"\npeak memory {peak_gigabytes():.2f} GB")
    # First-level draws are the exact solver's quickest, so their rate favours it.
    exact = timed(gms.bootstrap, model, 5000, seed=0)[1] / 5000 * N_OUTER * (N_INNER + 1)
    print(f"training {training:.0f} s and drawing {drawing:.0f} s; the exact solver's rate gives")
    print(f"{exact:.0f} s, which is {exact / (training + drawing):.0f} times as long")
    accuracy(generator, model)


def accuracy(generator, model):
    """Against exact solves for the very weights that the double bootstrap above gave it."""
    weight_map = generator.weight_map()
    stream = weight_map.stream(0)

    def solved(alpha):
        return model.solve(alpha[:, generator.partition])

    def rms(values):
        return np.sqrt(np.mean(np.square(values)))

    alpha = stream[0:N_CHECKED]
    mine, exact = generator(alpha), solved(alpha)
    errors, ratios, ranks = [], [], []
    for draw in range(N_FAMILIES):
        inner = stream.nested(draw, alpha[draw])[0:N_CHILDREN]
        found = weight_map.nested(inner, mine[draw][None, None]).params[:, 0].numpy()
        truth, estimate = solved(inner), weight_map.params[0]
        errors.append((found - mine[draw] - truth + exact[draw]) / truth.std(0))
        ratios.append(found.std(0) / truth.std(0))
        below = [
            (inner_draws - outer[draw] < outer[draw] - estimate).mean(0)
            for inner_draws, outer in ((found, mine), (truth, exact))
        ]
        ranks.append(below[0] - below[1])
    outer_ratios = mine.std(0) / exact.std(0)
    figures = {
        "Error of an outer draw (SD)": rms((mine - exact) / exact.std(0)),
        "Outer standard errors over exact ones, mean": outer_ratios.mean(),
        "The same, root mean square gap from one": rms(outer_ratios - 1),
        "Error of an inner draw about its parent (inner SD)": rms(errors),
        "Inner standard errors over exact ones, mean": np.mean(ratios),
        "The same for each outer draw, root mean square gap from one": rms(np.array(ratios) - 1),
        "Error of an outer draw's rank among its inner ones (share)": rms(ranks),
    }
    print("\n| Against exact solves | |\n| --- | --- |")
    for name, figure in figures.items():
        print(f"| {name} | {figure:.3f} |")


def agreement(name, model, n_outer, n_inner):
    generator = gms.train(model, double=True, seed=0)
    mine = gms.double_bootstrap(generator, 20_000, n_inner, seed=1)
    exact = gms.double_bootstrap(model, n_outer, n_inner, seed=2)
    for method in ("studentized", "calibrated"):
        one, other = mine.conf_int(method=method), exact.conf_int(method=method)
        width = ((one["upper"] - one["lower"]) / (other["upper"] - other["lower"])).mean()
        gaps = (one - other).abs().div(exact.se, axis=0).to_numpy()
        noise = exact.mc_error(method=method).div(exact.se, axis=0).to_numpy().mean()
        print(
            f"{name}, {method}: width ratio {width:.3f}; ends {gaps.mean():.3f} SD apart "
            f"(worst {gaps.max():.2f}); Monte Carlo error of an exact end {noise:.3f} SD",
            flush=True,
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The bootstrap bias|.*most extreme draw")
    if sys.argv[1:] == ["agreement"]:
        agreement(
            "A(500, 30)", gms.Model(*logistic_design(500, 30)[:2], loss="logistic"), 5000, 200
        )
        formula, data = f"mdvis ~ {RAND_COVARIATES}", gms.datasets.rand_hie()
        agreement("RAND HIE", gms.Model.from_formula(formula, data, loss="poisson"), 2500, 100)
    else:
        speed()
