"""The generative bootstrap, end to end, on the RAND Health Insurance Experiment."""

import tempfile
from pathlib import Path
from time import perf_counter

import pandas as pd

import gms

FORMULA = "mdvis ~ logc + idp + lpi + physlm + disea + hlthg + hlthf + hlthp + linc + female"
N_GENERATED, N_EXACT = 100_000, 4000

model = gms.Model.from_formula(FORMULA, gms.datasets.rand_hie(), loss="poisson")
print(model.fit().summary(), "\n\nTraining a generator ...", flush=True)

start = perf_counter()
generator = gms.train(model, seed=0)
training = perf_counter() - start

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "visits.gms"
    generator.save(path)
    generator = gms.load(path)
    print(f"Saved and reloaded: {path.stat().st_size / 1e6:.1f} MB, with no data rows\n")
print(generator.report, flush=True)

start = perf_counter()
generated = gms.bootstrap(generator, N_GENERATED, seed=1)
drawing = perf_counter() - start

start = perf_counter()
exact = gms.bootstrap(model, N_EXACT, seed=2)
solving = perf_counter() - start

sides = {"generator": generated, "exact": exact}
table = pd.concat({k: draws.conf_int().assign(se=draws.se) for k, draws in sides.items()}, axis=1)
print("\n95% intervals", table.round(4).to_string(), sep="\n")
print(f"\ngenerator: {N_GENERATED:,} draws in {drawing:.1f} s, after {training:.1f} s of training")
print(f"exact:     {N_EXACT:,} draws in {solving:.1f} s", end="")
print(f" ({N_GENERATED:,} would take {solving * N_GENERATED / N_EXACT:.0f} s)")
