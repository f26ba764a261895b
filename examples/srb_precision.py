"""How far off may a whole coefficient vector be? SRB answers as the residual bootstrap does."""

import gms
import resampling

data = gms.datasets.rand_hie()
model = gms.Model.from_formula("binexp ~ logc + idp + physlm + disea", data, loss="logistic")
subsampled = resampling.srb(model, 2000, gamma=0.7, seed=0)
print(subsampled.summary(), "\n\n95% quantile of the l2 error:")

for name, draws in {
    "residual bootstrap": resampling.residual_bootstrap(model, 2000, seed=0),
    "SRB": subsampled,
    "SRB as printed, with no pivot": resampling.srb(model, 2000, gamma=0.7, pivot=False, seed=0),
}.items():
    print(f"  {name}: {draws.root_quantile(0.95):.3f}")
