"""Doctor visits with and without a physical limitation: weighted, and doubly robust.

The data are the first year of the RAND Health Insurance Experiment, collected by the RAND
Corporation (public domain; the extract of Cameron and Trivedi, 2005). Limitations were not
assigned, so the effect is causal only if these covariates are all that confound it.
"""

import numpy as np
import torch

import gms

data = gms.datasets.rand_hie().query("year == 1 and physlm in (0, 1)")
X = np.column_stack([np.ones(len(data)), data[["xage", "female", "disea", "linc", "logc"]]])
limited, visits = data["physlm"].to_numpy(float), data["mdvis"].to_numpy(float)

propensity = gms.Model(X, limited, loss="logistic")
# A weight of zero keeps the other arm's rows in place, so that one w serves all three models.
arms = [gms.Model(X, visits, weights=arm) for arm in (1 - limited, limited)]


def effects(arrays, w):
    """Each row of w is a draw, and every model is fitted again under it."""
    X, d, y = arrays
    chance = (propensity.solve(w) @ X.T).sigmoid()
    inverse = [w * (1 - d) / (1 - chance), w * d / chance]
    weighted = [v @ y / v.sum(1) for v in inverse]
    fitted = [arm.solve(w) @ X.T for arm in arms]
    robust = [(w * m + v * (y - m)).sum(1) / w.sum(1) for m, v in zip(fitted, inverse, strict=True)]
    return {"weighted": weighted[1] - weighted[0], "doubly robust": robust[1] - robust[0]}


source = gms.Statistic(effects, tuple(map(torch.tensor, (X, limited, visits))), batched=True)
print(gms.bootstrap(source, 1000, seed=0).summary())
