"""Prints wildboottest's p-values, which the tests read. It needs that package, and not gms.

PYTHONPATH=tests python scripts/references/wild.py > tests/data/wildboottest.json
"""

import json
import warnings

import statsmodels.formula.api as smf
from clustered import clustered
from wildboottest.wildboottest import wildboottest

N_DRAWS = 199_999
CASES = [
    (9, "y ~ x + z + treated", "treated", "webb"),
    (9, "y ~ x + z + treated", "z", "rademacher"),
    (14, "y ~ x + z + treated", "x", "rademacher"),
    (25, "y ~ x + z + treated", "treated", "rademacher"),
    (25, "y ~ x + z + C(g)", "z", "rademacher"),
]

warnings.simplefilter("ignore")
found = []
for n_clusters, formula, term, factors in CASES:
    data = clustered(n_clusters)
    for variant, code in {"WCR-C": "11", "WCR-S": "31"}.items():
        options = {"weights_type": factors, "bootstrap_type": code, "seed": 1, "show": False}
        table = wildboottest(smf.ols(formula, data), N_DRAWS, data["g"].to_numpy(), term, **options)
        found.append([n_clusters, formula, term, factors, variant, float(table["p-value"].iloc[0])])
print("[\n" + ",\n".join(map(json.dumps, found)) + "\n]")
