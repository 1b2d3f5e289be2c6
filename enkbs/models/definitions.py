"""Named expressions. Each is written out wherever its name stands, so kernels never see them."""

import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from enkbs.errors import InputError
from enkbs.models.expressions import NAME, NUMBER, Expression, parse
from enkbs.models.names import Names, require_name


def read_definitions(entries: Mapping[str, Any] | None, names: Names) -> dict[str, Expression]:
    """They may use the model's `names` and each other, in any order."""
    if not isinstance(entries, Mapping | None):
        raise InputError("Give definitions by name: {'N': 'S + I + R'}.")
    entries = entries or {}
    scope = names.scope
    for name in entries:
        require_name(name, is_column=False)
        if name in scope:
            raise InputError(
                f"{name!r} has a definition, but is a variable, input, parameter or axis."
            )
    uses = {
        name: entries.keys() & re.findall(f"{NUMBER}|({NAME})", str(text))
        for name, text in entries.items()
    }
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = " uses ".join(reversed(error.args[1]))
        raise InputError(f"The definitions go round in a circle: {circle}.") from None
    read = {}
    for name in order:
        scope[name] = read[name] = parse(entries[name], scope, f"The definition of {name}")
    return {name: read[name] for name in entries}
