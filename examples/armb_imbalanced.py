"""ARM-B on raw columns, then with ROSE for a rare event: a stay in hospital in RAND HIE."""

import gms
import resampling

data = gms.datasets.rand_hie().assign(stay=lambda table: table["totadm"] > 0)
model = gms.Model.from_formula("stay ~ logc + physlm + disea + linc", data, loss="logistic")
print(f"{data['stay'].mean():.1%} of the person-years have a stay\n")
print(resampling.armb(model, 100, seed=0).summary(), end="\n\n")

# Balancing the classes moves the intercept, and blurring the columns shrinks the slopes.
print(resampling.armb(model, 100, sampler="rose", seed=0).summary())
