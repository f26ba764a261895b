"""A classifier's AUC, corrected for having been measured on the rows that it was fitted to.

The data are the Wisconsin diagnostic breast cancer set of Wolberg, Street and Mangasarian (1995),
as scikit-learn ships it. Every fourth patient and only the texture, smoothness and symmetry
measures are used, so that there is optimism to correct.
"""

from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gms

X, y = load_breast_cancer(return_X_y=True, as_frame=True)
X, y = X.filter(regex="texture|smoothness|symmetry").to_numpy()[::4], y.to_numpy()[::4]


def aucs(rows):
    fit = make_pipeline(StandardScaler(), LogisticRegression()).fit(*rows)
    return {
        "apparent": roc_auc_score(rows[1], fit.decision_function(rows[0])),
        "on the original rows": roc_auc_score(y, fit.decision_function(X)),
    }


draws = gms.bootstrap(gms.Statistic(aucs, (X, y), resample=True, strata=y), 200, seed=0)
# Harrell's optimism: how much better a refit does on its own rows than on the original ones.
optimism = draws.samples["apparent"] - draws.samples["on the original rows"]
apparent = draws.params["apparent"]
print(f"Apparent AUC {apparent:.3f}, corrected {apparent - optimism.mean():.3f}")

# The same gap stands for that between the apparent AUC and this classifier's on new patients.
lower, upper = apparent - optimism.quantile([0.975, 0.025])
print(f"Approximate 95% interval: lower {lower:.3f}, upper {upper:.3f}")
