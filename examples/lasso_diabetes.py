"""Choosing a lasso penalty, and how sure that choice is. Needs scikit-learn and matplotlib.

The data are those of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships them.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

import gms

data = load_diabetes(scaled=False, as_frame=True).frame
model = gms.Model.from_formula("target ~ .", data, penalty=gms.Lasso())

cv = gms.cross_validate(model, folds=10, n_draws=1000, seed=0)
print(f"lam_min {cv.lam_min:.3g}, lam_1se {cv.lam_1se:.3g}")
print(f"95% of bootstrapped curves have their minimum at or below {cv.lam_upper(0.95):.3g}")

# The weighted Bayesian bootstrap: how often each term is kept at the chosen level.
draws = gms.bootstrap(model, 2000, seed=0)
print(draws.summary().table.loc[cv.lam_min].round(2))

cv.plot()
draws.plot("path")
draws.plot("selection")
plt.show()
