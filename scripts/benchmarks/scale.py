"""How costs grow from 100,000 rows to a million. With `mapped`, ten million rows in a file."""

import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from scipy.special import expit

from designs import logistic_design
from harness import alone, peak_gigabytes, timed

P, N_DRAWS = 50, 128


def exact(n):
    import gms

    imports = peak_gigabytes()
    model = gms.Model(*logistic_design(n, P)[:2], loss="logistic")
    _, fit = timed(lambda: (model.fit().se, gms.bootstrap(model, 2, seed=0)))
    draw = min(timed(gms.bootstrap, model, N_DRAWS, seed=0)[1] for _ in range(3)) / N_DRAWS
    return {"set-up (s)": fit, "a draw (ms)": 1e3 * draw, "memory (GB)": peak_gigabytes() - imports}


def generated(n):
    import gms

    model = gms.Model(*logistic_design(n, P)[:2], loss="logistic")
    generator, seconds = timed(gms.train, model, seed=0)
    steps = gms.train(model, seed=0, max_steps=400, early_stopping=False, correct=False)
    history = steps.report.history["seconds"]
    return {
        "training (s)": seconds,
        "a step (ms)": 1e3 * (history.diff() / history.index.diff()).median(),
        "error": generator.validate(300, seed=1).error,
    }


def write_rows(folder, n, p):
    theta, rng = logistic_design(1, p)[2], np.random.default_rng(0)
    X, y = np.lib.format.open_memmap(folder / "X.npy", "w+", float, (n, p)), np.empty(n)
    for rows in np.array_split(np.arange(n), 100):
        X[rows] = rng.standard_normal((len(rows), p))
        y[rows] = rng.random(len(rows)) < expit(X[rows] @ theta)
    np.save(folder / "y.npy", y)


def allocated():
    """Gigabytes of this process that no file backs. Linux only."""
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["RssAnon"].split()[0]) * 1024 / 1e9


def mapped(folder):
    import gms

    peak = [0.0]

    def watch():
        while True:
            peak[0] = max(peak[0], allocated())
            time.sleep(0.002)

    def stage(name, function, *args, **options):
        peak[0] = 0
        result, seconds = timed(function, *args, **options)
        print(f"{name}: {seconds:.1f} s, {peak[0]:.2f} GB with the imports", flush=True)
        return result

    threading.Thread(target=watch, daemon=True).start()
    X, y = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in "Xy")
    model = stage("model", gms.Model, X, y, loss="logistic")
    se = stage("fit", lambda: model.fit().se)
    generator = stage("training", gms.train, model, seed=0)
    stage("saving", generator.save, folder / "generator.gms")
    draws = stage("100,000 draws", gms.bootstrap, generator, 100_000, seed=0)
    stage("intervals", draws.conf_int)
    stage("8 exact draws", gms.bootstrap, model, 8, seed=0)
    gap = (draws.se / se - 1).abs().max()
    print(f"error {generator.report.error:.3f}; standard errors within {gap:.1%} of the sandwich")


if __name__ == "__main__":
    if sys.argv[1:] == ["mapped"]:
        with tempfile.TemporaryDirectory() as name:
            alone(write_rows, Path(name), 10_000_000, 20)
            alone(mapped, Path(name))
    else:
        small, large = (alone(exact, n) | alone(generated, n) for n in (100_000, 1_000_000))
        for name, value in small.items():
            print(f"{name}: {value:.3g}, then {large[name]:.3g}: {large[name] / value:.2f} x")
