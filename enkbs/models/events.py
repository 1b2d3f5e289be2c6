"""Events, which change the state at each row where their column has a value."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from enkbs.errors import InputError
from enkbs.models.expressions import Expression, parse
from enkbs.models.names import Names, require_known

# By column, the new value of each variable that the event changes, in terms of the old state.
Events: TypeAlias = Mapping[str, Mapping[str, Expression]]

_EXAMPLE = "`events: {dose: {x: x + dose}}`"


def event_columns(entries: Any, inputs: Mapping[str, str]) -> list[str]:
    if not isinstance(entries, Mapping | None):
        raise InputError(f"Give each event by its column, as in {_EXAMPLE}.")
    for column in inputs.keys() & (entries or {}).keys():
        raise InputError(
            f"{column} is the column of an event, so leave it out of `inputs`. If the equations "
            "must read it too, give them a copy of that column."
        )
    return list(entries or ())


def read_events(entries: Mapping[str, Any] | None, names: Names) -> Events:
    events = {}
    for column, changes in (entries or {}).items():
        if not (isinstance(changes, Mapping) and changes):
            raise InputError(
                f"The event {column} must give the new value of a variable, as in {_EXAMPLE}."
            )
        require_known(
            changes, names.variables, f"variable for the event {column} to change, called"
        )
        if any(callable(text) or isinstance(text, Mapping | list) for text in changes.values()):
            raise InputError(f"Write the new values of the event {column} as text: {_EXAMPLE}.")
        scope = names.scope | {column: None}
        events[column] = {
            name: parse(text, scope, f"The value of {name} after the event {column}")
            for name, text in changes.items()
        }
    return events


def names_read_by(changes: Mapping[str, Expression]) -> set[str]:
    return set().union(*(one.names for one in changes.values()))


def written_events(events: Events) -> dict[str, dict[str, str]]:
    """Return the section of a model file."""
    return {
        column: {name: one.text for name, one in changes.items()}
        for column, changes in events.items()
    }
