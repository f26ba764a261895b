"""How much of body mass's link with diabetes progression runs through blood pressure?

The data are the 442 patients of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn
ships them. They are observational, so the split is causal only without unmeasured confounding.
"""

from sklearn.datasets import load_diabetes

import gms

data = load_diabetes(scaled=False, as_frame=True).frame
mediator = gms.Model.from_formula("bp ~ bmi + age + C(sex)", data)
outcome = gms.Model.from_formula("target ~ bmi + bp + age + C(sex)", data)
draws = gms.bootstrap(gms.Joint({"m": mediator, "y": outcome}), 2000, seed=0)


def paths(b):
    indirect, direct = b["m.bmi"] * b["y.bp"], b["y.bmi"]
    return {"indirect": indirect, "direct": direct, "share": indirect / (indirect + direct)}


print(draws.transform(paths).summary())
