"""What clustering by person changes. RAND HIE follows each person for up to five years."""

import pandas as pd

import gms

FORMULA = "mdvis ~ logc + idp + lpi + physlm + disea + hlthg + hlthf + hlthp + linc + female"
data = gms.datasets.rand_hie()

by_row = gms.bootstrap(gms.Model.from_formula(FORMULA, data, loss="poisson"), 2000, seed=0)
model = gms.Model.from_formula(FORMULA, data, loss="poisson", cluster="zper")
by_person = gms.bootstrap(model, 2000, seed=0)
print(by_person.summary())

# A person's years are alike, so treating them as independent overstates what the data know.
comparison = pd.DataFrame(
    {
        "se, rows": by_row.se,
        "se, people": by_person.se,
        "ratio": by_person.se / by_row.se,
        "p, rows": by_row.pvalues(),
        "p, people": by_person.pvalues(),
    }
)
print("", comparison.round(4), sep="\n")

ratios = by_person.transform(lambda b: {"poor against good health": b["hlthp"] - b["hlthg"]})
print("\nLog ratio of visit rates", ratios.conf_int(), sep="\n")
