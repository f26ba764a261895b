import numpy as np
import pytest
import statsmodels.api as sm
import torch

import gms
from gms.basics.capabilities import Capability
from gms.basics.coordinates import Coordinates
from gms.losses import NAMED_LOSSES, Loss
from gms.objectives.autograd import AutogradObjective
from gms.objectives.regression import Regression

families, links = sm.families, sm.families.links
CASES = {
    "linear": (NAMED_LOSSES["linear"], families.Gaussian(), [-1.5, 0, 2.5]),
    "logistic": (NAMED_LOSSES["logistic"], families.Binomial(), [0, 1, 0.3]),
    "probit": (NAMED_LOSSES["probit"], families.Binomial(links.Probit()), [0, 1, 0.3]),
    "poisson": (NAMED_LOSSES["poisson"], families.Poisson(), [0, 1, 17]),
    "gamma": (NAMED_LOSSES["gamma"], families.Gamma(links.Log()), [0.1, 1, 17]),
    "negbin": (gms.NegativeBinomial(0.7), families.NegativeBinomial(alpha=0.7), [0, 1, 17]),
    "huber": (gms.Huber(0.7), None, [-1.5, 0, 2.5]),
    "quantile": (gms.Quantile(0.7), None, [-1.5, 0, 2.5]),
}
ETA = torch.tensor([[0.7]], dtype=torch.float64)


def inputs(responses, reach):
    y = torch.tensor(responses, dtype=torch.float64)
    return torch.linspace(-reach, reach, 40, dtype=torch.float64)[:, None].repeat(1, 3), y


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[1]])
def test_a_glm_loss_is_half_the_deviance(name):
    loss, family, responses = CASES[name]
    z, y = inputs(responses, 4)
    expected = family.resid_dev(y.expand_as(z).numpy(), family.link.inverse(z.numpy())) ** 2 / 2
    np.testing.assert_allclose(loss.value(z, y, ETA), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_closed_forms_equal_autograd(name):
    loss, _, responses = CASES[name]
    z, y = inputs(responses, 15)
    slope = Loss.slope_(loss, z, y, ETA)
    np.testing.assert_allclose(loss.slope_(z.clone(), y, ETA), slope, rtol=1e-9, atol=1e-12)
    single = loss.slope_(z.float(), y.float(), ETA.float())
    np.testing.assert_allclose(single, slope, rtol=1e-2 if name == "probit" else 1e-5, atol=1e-5)
    if Capability.SMOOTH in loss.capabilities:
        curvature = Loss.curvature(loss, z, y, ETA)
        np.testing.assert_allclose(loss.curvature(z, y, ETA), curvature, rtol=1e-7, atol=2e-8)


@pytest.mark.parametrize("n_draws", [2, 12])
@pytest.mark.parametrize("vectorised", [True, False])
def test_matrix_products_equal_autograd(n_draws, vectorised):
    rng = np.random.default_rng(0)
    X, theta, basis = (torch.tensor(rng.normal(size=(k, 3))) for k in (30, n_draws, 3))
    y, w = torch.tensor(rng.integers(0, 2, 30) * 1.0), torch.tensor(rng.random((n_draws, 30)))

    def logistic(theta, X, y):
        return torch.log1p(torch.exp(X @ theta)) - y * (X @ theta)

    pair = (
        Regression.of(NAMED_LOSSES["logistic"], X, y),
        AutogradObjective(logistic, (X, y), vectorised),
    )
    built_in, own = (
        objective.in_coordinates(Coordinates(theta[0], basis / 3)) for objective in pair
    )
    for method in ("value", "gradient", "jacobian"):
        torch.testing.assert_close(
            getattr(built_in, method)(theta, w), getattr(own, method)(theta, w)
        )
    torch.testing.assert_close(built_in.scores(theta[1]), own.scores(theta[1]))
