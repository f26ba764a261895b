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

    def labels(self, scale: str) -> tuple[Any, ...] | None:
        """The categories that each row has a value for, or None if it has just one value."""
        return None

    def predictors(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        """The values on the link scale, (B, rows, labels)."""
        return (theta[:, : len(self.columns)] @ design.T + offset)[..., None]

    @abstractmethod
    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        """The responses on a scale that has no ends, where a fit's intervals are made."""

    @staticmethod
    @abstractmethod
    def response(unbounded: Tensor) -> Tensor: ...


class LogLinear(Outputs):
    """exp(x'beta): a mean count, or a hazard ratio. Any further terms play no part."""

    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        return self.predictors(theta, design, offset)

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
    def labels(self, scale: str) -> tuple[Any, ...]:
        return self.levels if scale == "response" else self.levels[1:]

    def predictors(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        return design @ theta.unflatten(1, (-1, len(self.columns))).mT

    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        logs = log_chances(self.predictors(theta, design, offset).mT).mT
        others = ~torch.eye(len(self.levels), dtype=torch.bool)
        return logs - torch.stack([logs[..., rest].logsumexp(-1) for rest in others], -1)


class OrdinalChances(Chances):
    def labels(self, scale: str) -> tuple[Any, ...] | None:
        return self.levels if scale == "response" else None

    def unbounded(self, theta: Tensor, design: Tensor, offset: Tensor) -> Tensor:
        cuts = theta[:, None, len(self.columns) :] - self.predictors(theta, design, offset)
        at_most, above = logsigmoid(cuts), logsigmoid(-cuts)
        # A generator's cut points can cross, where a rare category has next to no chance.
        between = (-(-cuts.diff().clamp(min=1e-300)).expm1()).log()
        inside = pad(at_most, (0, 1)) + pad(above, (1, 0)) + pad(between, (1, 1))
        middle = torch.logaddexp(at_most[..., :-1], above[..., 1:])
        return inside - torch.cat([above[..., :1], middle, at_most[..., -1:]], -1)
