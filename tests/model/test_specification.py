"""Every way in ends at the same constructor."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch

import gms
from gms.basics.errors import for_command
from gms.losses import NAMED_LOSSES
from gms.objectives.regression import Regression


def test_an_objective_takes_the_sampling_options():
    rng = np.random.default_rng(0)
    X, y, groups = rng.normal(size=(120, 2)), rng.normal(size=120), np.arange(120) // 3
    objective = Regression.of(NAMED_LOSSES["linear"], torch.tensor(X), torch.tensor(y))
    fit = gms.Model.from_objective(objective, ["a", "b"], cluster=groups).fit()
    peer = sm.OLS(y, X).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    np.testing.assert_allclose([fit.params, fit.se], [peer.params, peer.bse])
    with pytest.raises(TypeError, match="Unknown option 'clusters'"):
        gms.Model.from_objective(objective, ["a", "b"], clusters=groups)


def test_a_missing_response_is_named():
    with pytest.raises(gms.InputError, match="response is missing"):
        gms.Model(np.eye(3))


def test_a_bad_l1_ratio_is_named_by_its_flag():
    with pytest.raises(gms.InputError, match="l1_ratio") as error:
        gms.ElasticNet(l1_ratio=2)
    assert for_command(error.value).startswith("--l1-ratio")
