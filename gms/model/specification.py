"""All that a model is made from. Each way in, such as arrays or a formula, gives one of these."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.basics.devices import CPU, Device, as_device, precise_device
from gms.basics.errors import InputError
from gms.basics.grid import Grid, as_axis
from gms.basics.rows import Rows
from gms.designs.blocks import Matrix, on_device
from gms.model.inputs.new_rows import RowReader
from gms.model.inputs.sampling import Sampling
from gms.objectives.base import Objective
from gms.penalties import ElasticNet, Penalty
from gms.solvers import PenalisedSolver, Problem


@dataclass(frozen=True, eq=False)
class Specification:
    """Checked inputs. `title` names the loss, and `rows` are those of the user's table, if any."""

    objective: Objective
    start: Tensor
    terms: list[str]
    sampling: Sampling
    title: str
    reader: RowReader
    penalty: ElasticNet | Penalty | None = None
    device: torch.device = CPU
    rows: Rows | None = None
    formula: str | None = None
    # For a penalty, the column that each term multiplies, if the first data array is not that.
    columns: Matrix | None = None

    def to(self, device: Device) -> "Specification":
        home = precise_device(device := as_device(device))
        objective = self.objective.to(home, torch.float64)
        return replace(self, objective=objective, start=self.start.to(home), device=device)

    def problem(self) -> Problem:
        objective, start = self.objective, self.start
        sampling, penalty = self.sampling, self.penalty
        mass, frequency = (
            torch.from_numpy(array).to(start).expand(objective.n_rows)
            for array in (sampling.mass, sampling.frequency)
        )
        grid, terms = Grid(eta=objective.eta[0]), self.terms
        plain = Problem(objective, mass, frequency, sampling.units, terms, grid, start, self.device)
        if penalty is None:
            return plain
        if not isinstance(penalty, ElasticNet | Penalty):
            raise InputError(
                "penalty must be a gms.Lasso, gms.Ridge, gms.ElasticNet or gms.Penalty."
            )
        if isinstance(penalty, Penalty) and start.device != CPU:  # which may not run there
            return self.to(CPU).problem().to(self.device)
        design = objective.data[0] if objective.data[0].shape[1:] == start.shape else None
        design = design if self.columns is None else on_device(self.columns, start.device)
        problem = replace(plain, penalty=penalty.bind(terms, design, mass))
        lam = penalty.lam or as_axis("lam", PenalisedSolver(problem).automatic_path(), 0)
        return replace(problem, grid=replace(grid, lam=lam))

    def lines(self, grid: Grid) -> tuple[str, ...]:
        """The head of a summary."""
        title = self.title if self.penalty is None else f"{self.title}; {self.penalty!r}"
        title += f", lam = {grid.lam:g}" if isinstance(grid.lam, float) else ""
        counts = self.sampling.row_count(self.rows)
        return (self.formula, title, counts) if self.formula else (title, counts)
