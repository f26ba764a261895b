import matplotlib
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes

import gms

from designs import RAND_COVARIATES, logistic_design

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def rand():
    return gms.datasets.rand_hie()


@pytest.fixture(scope="session")
def visits(rand):
    return gms.Model.from_formula(f"mdvis ~ {RAND_COVARIATES}", rand, loss="poisson")


@pytest.fixture(scope="session")
def engel():
    return gms.datasets.engel()


@pytest.fixture(scope="session")
def diabetes():
    return load_diabetes(scaled=False, as_frame=True).frame


@pytest.fixture(scope="session")
def mild():
    """A small, well-behaved logistic model."""
    return gms.Model(*logistic_design(400, 4, length=1.5)[:2], loss="logistic")


@pytest.fixture(scope="session")
def mild_generator(mild):
    return gms.train(mild, double=True, seed=0, max_steps=400, n_groups=50)


@pytest.fixture
def frame():
    """Every kind of response, on the same covariates."""
    rng, n = np.random.default_rng(0), 300
    table = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(size=n)})
    table["level"] = rng.choice(list("abc"), n)
    signal = 0.3 + 0.5 * table["x"] - 0.4 * table["z"]
    return table.assign(
        y=signal + rng.standard_t(5, n),
        event=(rng.logistic(size=n) < signal).astype(int),
        count=rng.poisson(np.exp(signal) * rng.gamma(2, 0.5, n)),
        size=np.exp(signal) * rng.gamma(3, 1 / 3, n),
        w=rng.uniform(0.5, 2, n),
        times=rng.integers(1, 5, n),
        family=rng.permutation(n) // 5,
    )
