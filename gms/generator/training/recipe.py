"""The options of training, and their presets."""

from dataclasses import dataclass, fields, replace
from typing import Any

from gms.basics import limits
from gms.basics.capabilities import Capability
from gms.basics.errors import InputError, check_choice, check_count, listed, option
from gms.basics.limits import MAX_GENERATOR_BYTES, MAX_GENERATOR_TERMS
from gms.generator.network.domain import Domain
from gms.generator.network.layers import MANY_TERMS, MAX_STREAM
from gms.model import Model
from gms.weights.partition import DEFAULT_GROUPS

# Above this many rows, a training step takes only some of them, which needs these capabilities.
MANY_ROWS, ROW_BATCHES = 2**16, Capability.ROW_LOSSES | Capability.ROW_SUBSETS
# Rows a step. Without the Hessian's term in the control variate, more noise is left in each row.
QUIET_ROWS, NOISY_ROWS = 2**12, 2**14
# With this many rows a term the map is nearly linear, and the rows cost the time, not the network.
# A batch then shrinks towards this many draws times rows.
NEARLY_LINEAR, BATCH_CELLS, MIN_BATCH = 100, 2**21, 32
# A problem is hard if the anchor alone has an error above this.
HARD_ERROR = 0.6
# Up to this many subgroups, the usual learning rate ends as well as a lower one does.
MANY_GROUPS = 1000
Options = dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    """`gms.train` documents each field."""

    anchored: bool = True
    architecture: str = "wm-mlp"
    width: int = 256
    depth: int = 2
    batch_size: int = 256
    row_batch_size: int | None = None
    learning_rate: float = 5e-3
    max_steps: int = 3000
    early_stopping: bool = True
    tolerance: float = 0.02
    balance: bool = True
    correct: bool = True


PAPER = Recipe(
    anchored=False,
    width=1000,
    depth=3,
    batch_size=100,
    learning_rate=3e-4,
    max_steps=20_000,
    balance=False,
    correct=False,
)
# Changes to the default: for many terms, for a nearly linear map, and for row mini-batches.
WIDE: Options = {"width": 384, "depth": 1, "max_steps": 1500}
LINEAR_RATE, ROW_BATCH_DRAWS = 2e-3, 64
# What a kinked problem has left after these steps is mostly jumps that cannot be learnt.
KINKED_STEPS = 1200
# A hard problem gains from more steps, or with many terms only from more width.
LONGER: Options = {"max_steps": 10_000}
WIDER: Options = {"width": 768, "depth": 2, "max_steps": 5500, "learning_rate": 3e-3}


def recipe_for(preset: str, model: Model, options: Options) -> Recipe:
    check_choice("preset", preset, ("default", "paper"))
    known = [field.name for field in fields(Recipe) if field.name != "anchored"]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"Unknown training option {listed(unknown)}; there are {listed(known, 20)}."
        )
    n_rows, n_terms = model.n_rows, len(model.terms)
    if n_terms > MAX_GENERATOR_TERMS:
        raise InputError(
            f"{n_terms:,} terms are above the limit of {MAX_GENERATOR_TERMS:,} for a generator. "
            "Use the model itself."
        )
    objective, default = model.problem.objective, Recipe(**WIDE if n_terms > MANY_TERMS else {})
    if n_rows > NEARLY_LINEAR * n_terms:
        size = min(default.batch_size, max(MIN_BATCH, BATCH_CELLS // n_rows))
        default = replace(default, batch_size=size, learning_rate=LINEAR_RATE)
    if n_rows > MANY_ROWS and objective.has(ROW_BATCHES):
        plain = model.description.smooth and len(model.description.grid) == 1
        size = QUIET_ROWS if plain else NOISY_ROWS
        default = replace(default, batch_size=ROW_BATCH_DRAWS, row_batch_size=size)
    if model.problem.kinked:
        default = replace(default, max_steps=KINKED_STEPS)
    recipe = replace(PAPER if preset == "paper" else default, **options)
    check_choice("architecture", recipe.architecture, ("wm-mlp", "mlp"))
    for name in ("width", "depth", "batch_size", "max_steps"):
        check_count(name, getattr(recipe, name))
    if recipe.row_batch_size is not None:
        check_count("row_batch_size", recipe.row_batch_size)
        remedy = "row_batch_size=None, or a sum over rows that gets all its data as arguments"
        objective.require(ROW_BATCHES, "Training on row mini-batches", remedy)
    if not (recipe.learning_rate > 0 and recipe.tolerance >= 0):
        raise InputError("learning_rate must be above zero, and tolerance not below it.")
    return recipe


def check_size(recipe: Recipe, model: Model, n_groups: int, n_knots: int) -> None:
    """Refuse what could not be trained or saved, from rough counts of the numbers in each part."""
    width, depth, n_terms = int(recipe.width), int(recipe.depth), len(model.terms)
    stream = min(width, MAX_STREAM) if recipe.anchored else width
    network = (3 if recipe.anchored else 1) * stream * (depth * width + n_groups)
    network += (width + n_groups) * n_terms
    n_rows = min(model.n_rows, int(recipe.row_batch_size or model.n_rows))
    # On a grid, each draw interpolates a table of first-order effects of its own.
    draw = n_rows + 2 * depth * (width + stream) + n_groups * (4 + n_terms * (n_knots > 1))
    budget = limits.memory_budget()
    # Adam keeps three more copies of each parameter.
    if 16 * network > (most := min(2 * budget, 2 * MAX_GENERATOR_BYTES)):
        raise InputError(
            f"A network of width {width:,} and depth {depth:,} on {n_groups:,} subgroups has about "
            f"{network:,} parameters, above the limit of {most // 16:,}. Lower "
            + option("width, depth or n_groups.", "--groups.")
        )
    if 4 * (anchor := n_knots * n_groups * n_terms) > (most := min(budget, MAX_GENERATOR_BYTES)):
        raise InputError(
            f"{n_knots:,} grid points, {n_groups:,} subgroups and {n_terms:,} terms need a table "
            f"of {anchor:,} numbers, above the limit of {most // 4:,}. Shorten the grid, or lower "
            + option("n_groups.", "--groups.")
        )
    if recipe.batch_size > (most := budget // (4 * draw)):
        raise InputError(
            f"A batch_size of {recipe.batch_size:,} is above the limit of {most:,} that memory "
            f"holds for this network and {n_rows:,} rows a step. Lower "
            + option("batch_size, row_batch_size, width or n_groups.", "--groups.")
        )


def adapted(recipe: Recipe, model: Model, domain: Domain, error: float, given: Options) -> Recipe:
    """The recipe for the anchor's own `error` and the subgroups, wherever the user left it open."""
    if not recipe.anchored or "learning_rate" in given:
        return recipe
    sized = {"max_steps", "width", "depth"} & given.keys()
    if error > HARD_ERROR and not sized and not model.problem.kinked:
        if len(model.terms) <= MANY_TERMS:
            recipe = replace(recipe, **LONGER)
        elif not domain.double:  # whose millions of draws would pay for the width
            recipe = replace(recipe, **WIDER)
    if (size := domain.groups.size) <= MANY_GROUPS:
        return recipe
    # Adam moves every input's weight alike, so a step grows with the subgroups.
    return replace(recipe, learning_rate=recipe.learning_rate * DEFAULT_GROUPS / size)
