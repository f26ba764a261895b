"""Survival after a heart transplant, by age, with a band for each curve.

The data are 69 recipients in the Stanford heart transplant programme, from Miller (1976), as
statsmodels ships them.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import gms

data = sm.datasets.heart.load_pandas().data
model = gms.Model.from_formula("Surv(survival, censors) ~ I(age / 10)", data, loss="cox")
draws = gms.bootstrap(model, 2000, seed=0)
print(draws.transform(np.exp).summary())  # the hazard ratio for ten years of age

patients = pd.DataFrame({"age": [35, 55]}, ["aged 35", "aged 55"])
curves = draws.predict(patients, times=[50, 100, 200, 365, 730, 1000])
print(curves.conf_int(simultaneous="time"))
curves.plot()
