"""What these models predict for a row, from their coefficients alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from gms.objectives.families.multinomial import log_chances


@dataclass(frozen=True)
class Outputs(ABC):
    """`columns` are those of the design, which are not the model's terms. It holds no rows."""

    columns: tuple[str, ...]

    def levels_of(self, rows: list[Any], scale: str) -> dict[str, Any]:
        """The levels of the predictions' index, in the order of their axes."""
        return {"row": rows}

    def predictors(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        """The values on the link scale, (B, rows, ...)."""
        return (theta[:, : len(self.columns)] @ design.T + offset)[..., None]

    @abstractmethod
    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        """The responses on a scale that has no ends, where a fit's intervals are made."""

    @staticmethod
    @abstractmethod
    def response(unbounded: Tensor) -> Tensor: ...


class Linear(Outputs):
    """x'beta itself."""

    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        return self.predictors(theta, design, offset)

    @staticmethod
    def response(unbounded: Tensor) -> Tensor:
        return unbounded


class LogLinear(Linear):
    """exp(x'beta): a mean count, or a hazard ratio. Any further terms play no part."""

    @staticmethod
    def response(unbounded: Tensor) -> Tensor:
        return unbounded.exp()


@dataclass(frozen=True)
class Chances(Outputs):
    """The probability of each of the `levels`."""

    levels: tuple[Any, ...]

    @staticmethod
    def response(unbounded: Tensor) -> Tensor:
        return unbounded.sigmoid()


class MultinomialChances(Chances):
    def levels_of(self, rows: list[Any], scale: str) -> dict[str, Any]:
        return {"row": rows, "category": self.levels if scale == "response" else self.levels[1:]}

    def predictors(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        return design @ theta.unflatten(1, (-1, len(self.columns))).mT

    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        logs = log_chances(self.predictors(theta, design, offset).mT).mT
        others = ~torch.eye(len(self.levels), dtype=torch.bool)
        return logs - torch.stack([logs[..., rest].logsumexp(-1) for rest in others], -1)


class OrdinalChances(Chances):
    def levels_of(self, rows: list[Any], scale: str) -> dict[str, Any]:
        return {"row": rows, "category": self.levels} if scale == "response" else {"row": rows}

    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        cuts = theta[:, None, len(self.columns) :] - self.predictors(theta, design, offset)
        at_most, above = logsigmoid(cuts), logsigmoid(-cuts)
        # A generator's cut points can cross, where a rare category has next to no chance.
        between = (-(-cuts.diff().clamp(min=1e-300)).expm1()).log()
        inside = pad(at_most, (0, 1)) + pad(above, (1, 0)) + pad(between, (1, 1))
        middle = torch.logaddexp(at_most[..., :-1], above[..., 1:])
        return inside - torch.cat([above[..., :1], middle, at_most[..., -1:]], -1)


@dataclass(frozen=True)
class SurvivalChances(Outputs):
    """After the slopes, theta has each stratum's cumulative hazards at the columns' `means`.

    The design's last column is the number of a row's stratum. The link is log(-log(survival)).
    """

    means: tuple[float, ...]
    times: tuple[float, ...]

    def levels_of(self, rows: list[Any], scale: str) -> dict[str, Any]:
        return {"time": self.times, "row": rows}

    def predictors(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        slopes, hazards = theta[:, : len(self.means)], theta[:, len(self.means) :]
        z = slopes @ (design[:, :-1] - design.new_tensor(self.means)).T + offset
        # Before the first event there is no hazard, and survival is one.
        logs = hazards.clamp(min=1e-300).log().unflatten(1, (-1, len(self.times)))
        return logs[:, design[:, -1].long()].mT + z[:, None]

    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        return self.predictors(theta, design, offset)

    @staticmethod
    def response(unbounded: Tensor) -> Tensor:
        return (-unbounded.exp()).exp()
