"""Mini-batches of rows, and each chain's gradient on its own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.devices import bfloat16_pays
from gms.designs.blocks import is_mapped, materialised
from gms.objectives.base import Objective
from gms.objectives.regression import Regression


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of a loss in the chains' coordinates."""

    objective: Objective
    eta: Tensor | None
    weights: Tensor | None

    @classmethod
    def of(cls, objective: Objective, eta: Tensor | None, weights: Tensor | None) -> "Batch":
        return cls(
            objective.with_data([materialised(array) for array in objective.data]), eta, weights
        )

    def __len__(self) -> int:
        return self.objective.n_rows

    def __getitem__(self, rows: slice) -> "Batch":
        objective = self.objective.with_data([array[rows] for array in self.objective.data])
        return Batch(objective, self.eta, None if self.weights is None else self.weights[rows])

    def joined(self, later: "Batch") -> "Batch":
        """A copy, which is no view of any larger batch."""
        pairs = zip(self.objective.data, later.objective.data, strict=True)
        objective = self.objective.with_data(
            [torch.cat([materialised(a), materialised(b)]) for a, b in pairs]
        )
        if self.weights is None or later.weights is None:
            return replace(self, objective=objective)
        return Batch(objective, self.eta, torch.cat([self.weights, later.weights]))

    def gradient(self, points: Tensor) -> Tensor:
        """Cut the rows into R equal runs. The C points, (R, C, p), of each share its run."""
        return self.objective.run_gradients(points, self.weights, self.eta)


def for_gathering(objective: Objective) -> Objective:
    """A whitened objective, with its rows laid out so that picking some is quick."""
    if not objective.has(Capability.REGRESSION) or is_mapped(*objective.data):
        return objective
    objective = objective.as_regression()
    # Whitened columns are near one in size, but a response may be beyond float32's range.
    single = 1e-12 < float(objective.response.abs().max()) < 1e12 or objective.loss.binary
    dtype, device = torch.float32 if single else torch.float64, objective.response.device
    # Fetching wide rows is most of the cost, and their rounding is lost in the sampling noise.
    half = single and bfloat16_pays(device, objective.matrix.shape[1])
    room = torch.empty(
        objective.matrix.shape, dtype=torch.bfloat16 if half else dtype, device=device
    )
    design = materialised(objective.matrix, room)
    vectors = (materialised(vector).to(dtype) for vector in objective.data[1:])
    return Regression.of(objective.loss, design, *vectors)
