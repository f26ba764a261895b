"""The header's entries for predictions: the formula's encoding, and what the model outputs."""

from dataclasses import replace
from typing import cast

from gms.basics.plain_data import NotPlainError, restored, written
from gms.generator.storage.consistency import require
from gms.generator.storage.header import Entries
from gms.objectives.families import outputs as kinds
from gms.objectives.families.outputs import Chances, Outputs
from gms.weight_map import Description

OUTPUTS: dict[str, type[Outputs]] = {
    "linear": kinds.Linear,
    "log-linear": kinds.LogLinear,
    "multinomial": kinds.MultinomialChances,
    "ordinal": kinds.OrdinalChances,
}


def write(description: Description) -> Entries:
    entries: Entries = {"encoding": None, "outputs": None}
    if description.encoder is not None:
        # Imported here, so that a model of arrays does not wait for formulaic.
        from gms.model.formulas.stored import Encoder, entries_of

        entries["encoding"] = entries_of(cast(Encoder, description.encoder))
    if (outputs := description.outputs) is not None:
        kind = next(name for name, one in OUTPUTS.items() if type(outputs) is one)
        levels = list(outputs.levels) if isinstance(outputs, Chances) else []
        try:
            levels = written(levels)
        except NotPlainError:  # they only label the predictions
            levels = list(map(str, levels))
        entries["outputs"] = {"kind": kind, "columns": list(outputs.columns), "levels": levels}
    return entries


def read(entries: Entries, description: Description) -> Description:
    columns = description.terms
    if entries["outputs"] is not None:
        outputs = _outputs(len(description.terms), **entries["outputs"])
        description, columns = replace(description, outputs=outputs), outputs.columns
    if entries["encoding"] is not None:
        from gms.model.formulas.stored import encoder_from

        encoder = encoder_from(entries["encoding"])
        require(tuple(encoder.origins) == columns, "the encoding makes other columns")
        description = replace(description, encoder=encoder)
    return description


def _outputs(n_terms: int, kind: str, columns: list[str], levels: list[object]) -> Outputs:
    names, p, more = tuple(map(str, columns)), len(columns), len(levels) - 1
    sizes = {"linear": [p], "log-linear": [p, p + 1], "multinomial": [p * more]}
    require(n_terms in sizes.get(kind, [p + more]), "the outputs have other terms")
    chosen = OUTPUTS[kind]
    return chosen(names, tuple(restored(levels))) if issubclass(chosen, Chances) else chosen(names)
