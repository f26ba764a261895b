"""What each method needs of a model, checked before any work."""

from dataclasses import dataclass

from gms import InputError, Model
from gms.toolkit import SEPARABLE, Capability, NotApplicableError, Solver

# The methods that assume least.
GENERAL = "gms.bootstrap or resampling.wild_bootstrap"
EXACT = "gms.bootstrap, or the model's fit"


def check_untied(solver: Solver) -> None:
    if solver.tied:
        raise NotApplicableError(
            "This method does not apply to quantiles of a tied or discrete response, whose "
            "estimates jump between a few values. Use gms.bootstrap."
        )


@dataclass(frozen=True)
class Needs:
    """What a method needs of the objective, and whether it can take clusters, strata or a grid.

    None can take a penalty, two-way clusters or replicate weights. Strata include a finite
    population, which is one stratum.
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
        if model.sampling.replicates:
            raise NotApplicableError(f"{refusal} a model with replicate weights. Use {EXACT}.")
        if problem.units.ways is not None:
            raise NotApplicableError(f"{refusal} two-way clusters. Use {EXACT}.")
        # Rows may be picked only where each has a loss of its own.
        needed = (
            self.objective | SEPARABLE
            if Capability.ROW_SUBSETS in self.objective
            else self.objective
        )
        problem.objective.require(needed & ~Capability.ROW_SUBSETS, self.name, GENERAL)
        if problem.units.of_row is not None and not self.clusters:
            cause = f"a model with {model.sampling.unit}: it takes rows to be independent"
            raise NotApplicableError(f"{refusal} {cause}. Use {GENERAL}.")
        if problem.units.strata is not None and not self.strata:
            finite = problem.units.fractions is not None
            cause = "a finite-population correction" if finite else "strata"
            raise NotApplicableError(f"{refusal} a model with {cause}. Use {GENERAL}.")
        if len(problem.grid) > 1 and not self.grids:
            cause = "a grid of the loss's parameter"
            raise NotApplicableError(f"{refusal} {cause}. Use one value, or {GENERAL}.")
        remedy = f"a loss that gets all its data as arguments, or {GENERAL}"
        problem.objective.require(self.objective, self.name, remedy)
