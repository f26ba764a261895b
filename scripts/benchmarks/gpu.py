"""Check a GPU's answers against the CPU's, and time both.

    scripts/run benchmarks/gpu [DEVICE]     # by default the CUDA or Apple GPU that there is
    scripts/run benchmarks/gpu simulated    # with no GPU: what crosses between host and device

It exits with 1 if any answer differs.
"""

import sys
import warnings

import torch

import gms

from designs import RAND_COVARIATES, logistic_design
from devices import cases
from harness import timed


def check(device, trainer):
    """Print each case that fails, and return their number."""
    failures = 0
    for name, (_, allowed) in cases.CASES.items():
        try:
            gap = cases.gap(cases.answer(name, device, trainer), cases.answer(name))
            fault = None if gap <= allowed else f"{gap:.3g} SE from the CPU's answer"
        except Exception as error:
            fault = f"{error!r:.200}"
        if fault:
            failures += 1
            print(f"FAILED {name}: {fault}", flush=True)
    print(
        f"{len(cases.CASES) - failures} of {len(cases.CASES)} cases agree with the CPU on {device}."
    )
    return failures


def timings(device, trainer):
    formula, data = f"mdvis ~ {RAND_COVARIATES}", gms.datasets.rand_hie()
    design, y, _ = logistic_design(5000, 200)
    models = {
        "RAND HIE": gms.Model.from_formula(formula, data, loss="poisson"),
        "A(5000, 200)": gms.Model(design, y, loss="logistic"),
    }
    print(f"\n| Seconds | CPU | {device} | Ratio |\n| --- | --- | --- | --- |")
    for name, model in models.items():
        rows = []
        for place, options in (("cpu", {"accelerator": "cpu"}), (device, trainer())):
            there = model.to(place)
            gms.bootstrap(there, 50, seed=0)  # the first call starts the device
            generator, training = timed(gms.train, there, double=True, seed=0, trainer=options)
            rows.append(
                {
                    "5,000 exact draws": timed(gms.bootstrap, there, 5000, seed=0)[1],
                    "training": training,
                    "1,000 x 1,000 generated draws": timed(
                        gms.double_bootstrap, generator, 1000, 1000, seed=0
                    )[1],
                }
            )
        for task, here in rows[0].items():
            there = rows[1][task]
            print(f"| {name}, {task} | {here:.1f} | {there:.1f} | {here / there:.1f} |", flush=True)


def traffic():
    from devices import simulated, trials

    simulated.switch_on()
    print("| RAND HIE | Host waits | Copies | Bytes |\n| --- | --- | --- | --- |")
    for task, found in trials.traffic().items():
        print(f"| {task} | {found['waits']} | {found['copies']} | {found['bytes']:,} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    present = "cuda" if torch.cuda.is_available() else torch.backends.mps.is_available() and "mps"
    chosen = sys.argv[1] if sys.argv[1:] else present
    if chosen == "simulated":
        traffic()
    elif not chosen:
        sys.exit("There is no GPU here. `scripts/run benchmarks/gpu simulated` needs none.")
    else:
        device = torch.device(chosen)
        layout = {"accelerator": device.type, "devices": [device.index] if device.index else 1}
        n_failed = check(chosen, lambda: layout)
        timings(chosen, lambda: layout)
        sys.exit(int(n_failed > 0))
