"""The part that each name plays in a run: observed, hidden, or an effect."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Integers
from enkbs.errors import InputError, listing, suggestion
from enkbs.models.model import Model


class Roles(NamedTuple):
    observed: list[str]  # the columns that the run reads
    hidden: list[str]  # the variables that no such column gives exactly, as itself
    effects: list[str]  # the observed columns that update the estimate


def assign_roles(
    model: Model,
    columns: Collection[str],
    observe: Sequence[str] | None,
    effects: Sequence[str] | None,
) -> Roles:
    """Every variable and measurement with a column is observed, unless `observe` names fewer."""
    wanted = pick(observe, model.observable, "name", "model's")
    observed = [name for name in wanted if name in columns]
    if not observed or (observe is not None and observed != wanted):
        lacking = listing(name for name in wanted if name not in columns)
        raise InputError(f"The observations have no column for {lacking}, or only an empty one.")
    seen = set() if model.grid else set(observed) - model.measurements.keys()
    hidden = [name for name in model.variables if name not in seen]
    return Roles(observed, hidden, pick(effects, observed, "effect", "observed"))


def positions(chosen: Sequence[str] | None, names: Sequence[str], role: str, kind: str) -> Integers:
    """Return where the chosen names stand among `names`, or all places if none are chosen."""
    if chosen is None:
        return np.arange(len(names))
    index = {name: i for i, name in enumerate(names)}
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if not len(chosen):
        raise InputError(f"Name at least one {role}.")
    for name in chosen:
        if name not in index:
            raise InputError(
                f"The {role} {name!r} is not among the {kind} variables. {suggestion(name, names)}"
            )
    return np.unique([index[name] for name in chosen])


def pick(chosen: Sequence[str] | None, names: Sequence[str], role: str, kind: str) -> list[str]:
    """Return the chosen names, in the order of `names`."""
    return [names[i] for i in positions(chosen, names, role, kind)]
