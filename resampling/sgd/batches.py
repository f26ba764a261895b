"""Mini-batches of rows, and each chain's gradient on its own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.toolkit import Objective, materialised


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of a loss in the chains' coordinates."""

    objective: Objective
    eta: Tensor | None
    weights: Tensor | None

    @classmethod
    def of(cls, objective: Objective, eta: Tensor | None, weights: Tensor | None) -> "Batch":
        return cls(objective.with_data([*map(materialised, objective.data)]), eta, weights)

    def __len__(self) -> int:
        return self.objective.n_rows

    def __getitem__(self, rows: slice) -> "Batch":
        objective = self.objective.with_data([array[rows] for array in self.objective.data])
        return Batch(objective, self.eta, None if self.weights is None else self.weights[rows])

    def joined(self, later: "Batch") -> "Batch":
        """A copy, which is no view of any larger batch."""
        pairs = zip(self.objective.data, later.objective.data, strict=True)
        objective = self.objective.with_data([torch.cat([*map(materialised, p)]) for p in pairs])
        if self.weights is None or later.weights is None:
            return replace(self, objective=objective)
        return Batch(objective, self.eta, torch.cat([self.weights, later.weights]))

    def gradient(self, points: Tensor) -> Tensor:
        """Cut the rows into R equal runs. The C points, (R, C, p), of each share its run."""
        return self.objective.run_gradients(points, self.weights, self.eta)
