"""What each method needs of a model, checked before any work."""

from dataclasses import dataclass

from gms import InputError, Model
from gms.toolkit import Capability, NotApplicableError, Solver

# The methods that assume least.
GENERAL = "gms.bootstrap or resampling.wild_bootstrap"


def check_untied(solver: Solver) -> None:
    if solver.tied:
        raise NotApplicableError(
            "This method does not apply to quantiles of a tied or discrete response, whose "
            "estimates jump between a few values. Use gms.bootstrap."
        )


@dataclass(frozen=True)
class Needs:
    """What a method needs of the objective, and whether it can take clusters, strata or a grid.

    None can take a penalty.
    """

    name: str
    objective: Capability
    clusters: bool = False
    strata: bool = False
    grids: bool = False

    def check(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise InputError(f"{self.name} needs a gms.Model, not {type(model).__name__}.")
        problem, refusal = model.problem, f"{self.name} does not apply to"
        if problem.penalty is not None:
            raise NotApplicableError(f"{refusal} a penalised model. Use gms.bootstrap.")
        problem.objective.require(self.objective & ~Capability.ROW_SUBSETS, self.name, GENERAL)
        if problem.units.of_row is not None and not self.clusters:
            cause = f"a model with {model.sampling.unit}: it takes rows to be independent"
            raise NotApplicableError(f"{refusal} {cause}. Use {GENERAL}.")
        if problem.units.strata is not None and not self.strata:
            raise NotApplicableError(f"{refusal} a model with strata. Use {GENERAL}.")
        if len(problem.grid) > 1 and not self.grids:
            cause = "a grid of the loss's parameter"
            raise NotApplicableError(f"{refusal} {cause}. Use one value, or {GENERAL}.")
        remedy = f"a loss that gets all its data as arguments, or {GENERAL}"
        problem.objective.require(self.objective, self.name, remedy)
