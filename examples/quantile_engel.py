"""Engel's law across quantiles: the slope on income rises with spending. Needs matplotlib."""

import matplotlib.pyplot as plt
import numpy as np

import gms

quantiles = np.arange(0.1, 0.91, 0.05)
model = gms.Model.from_formula(
    "foodexp ~ income", gms.datasets.engel(), loss=gms.Quantile(quantiles)
)
draws = gms.bootstrap(model, 1000, seed=0)

print("95% band for the slope, over all quantiles at once")
print(draws.conf_int(simultaneous="eta").xs("income", level="term").round(3))

rise = draws.transform(lambda b: {"slope at 0.9 - at 0.1": b[0.9, "income"] - b[0.1, "income"]})
print("", rise.summary(), sep="\n")

draws.plot()
plt.show()
