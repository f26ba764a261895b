"""Draws docs/engel.png, the README's picture."""

import numpy as np

import gms

if __name__ == "__main__":
    loss = gms.Quantile(np.arange(2, 19) / 20)
    model = gms.Model.from_formula("foodexp ~ income", gms.datasets.engel(), loss=loss)
    gms.bootstrap(model, 2000, seed=0).plot().savefig("docs/engel.png", dpi=110)
