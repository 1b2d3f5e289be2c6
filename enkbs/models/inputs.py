"""Known columns that drive a model. Fields read them as further rows of the state."""

from collections.abc import Collection, Mapping
from copy import copy

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats, snapped
from enkbs.errors import InputError, listing, warn
from enkbs.models.grids.forcing import varying_inputs
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map

KINDS = "hold", "linear", "backfill"
EVENT = "event"  # the kind of an event's column, which has a value only at the event
EARLIER = "earlier_inputs"  # a record's attribute: by input, times before the record and values
_SAVED = "input "  # it begins the name of a field among the arrays of a saved filter


def read_inputs(inputs: Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(inputs, Mapping | None):
        raise InputError("Give inputs by name, each with its kind: {'drip': 'hold'}.")
    for name, kind in (inputs or {}).items():
        if kind not in KINDS:
            raise InputError(
                f"The input {name} must be hold, linear or backfill, not {str(kind)[:40]!r}."
            )
    return dict(inputs or {})


class InputSeries:
    """The inputs at any time from `start` to `end`, from their columns in a record.

    Those that are `needed` must have a value at the start. The rest take their first one there.
    On a grid, an input may differ between sites. Its series then has the first site's values, and
    it is among the `fields` or in `by_site`.
    """

    def __init__(
        self,
        kinds: Mapping[str, str],
        record: xr.Dataset | None,
        start: float,
        end: float,
        needed: Collection[str],
    ) -> None:
        self.kinds = kinds
        self.fields: Mapping[str, Map] = {}
        self.by_site: set[str] = set()
        self.start = start
        self.known: dict[str, tuple[Floats, Floats]] = {}
        self.earlier: Mapping[str, Floats] = {} if record is None else record.attrs.get(EARLIER, {})
        self.between_rows = np.empty(0)  # the times at which delayed inputs jump or bend
        for name, kind in kinds.items():
            time, _ = self.known[name] = _column(record, name, kind)
            if kind == "linear" and end - time[-1] > 1e-9 * (end - start):
                warn(
                    f"The input {name} ends at t = {time[-1]:g}, so its last value is held until "
                    f"t = {end:g}. To say what it does then, add rows with later values of it."
                )
        self.require(needed, start, "the start")

    def locate(
        self, record: xr.Dataset, grid: Grid, driving: Collection[str], saved: Mapping[str, Floats]
    ) -> None:
        """Find the inputs that vary over this grid. A resumed run has `saved` its first ones."""
        series = {name: kind for name, kind in self.kinds.items() if kind != EVENT}
        fields, self.by_site = varying_inputs(series, record, grid, driving)
        for name in (name for name in fields if self.kinds[name] == "backfill"):
            raise InputError(f"The input {name} is a field, so it must be hold or linear.")
        for name, (times, values) in self.known.items():
            if (first := saved.get(_SAVED + name)) is not None:
                uniform = Map(
                    values[:, None].repeat(grid.points, 1), times, self.kinds[name] == "hold"
                )
                one = fields.get(name, uniform)
                later = one.times > self.start
                joined = (
                    np.vstack([first, one.values[later]]),
                    np.append(self.start, one.times[later]),
                )
                fields[name] = Map(*joined, one.held)
        self.fields = fields

    def saved_at(self, time: float) -> dict[str, Floats]:
        """Return the fields as `locate` takes them."""
        return {_SAVED + name: one.at(np.array([time]))[0] for name, one in self.fields.items()}

    def require(self, names: Collection[str], time: float, occasion: str) -> None:
        """That the inputs among these names have a value by then."""
        for name, (times, _) in self.known.items():
            if name in names and self.kinds[name] in ("hold", "linear") and times[0] > time:
                raise InputError(f"The input {name} has no value at {occasion}, t = {time:g}.")

    def jumps(self, names: Collection[str]) -> Floats:
        """Return the times at which the held and the backfilled inputs among these names change."""
        found = [np.empty(0)]
        for name, (times, values) in self.known.items():
            if name in names and self.kinds[name] in ("hold", "backfill"):
                edges = times[1:] if self.kinds[name] == "hold" else times[:-1]
                found.append(times if name in self.fields else edges[np.diff(values) != 0])
        return np.unique(np.concatenate(found))

    def times_of(self, names: Collection[str], kind: str) -> Floats:
        """Return the times at which the inputs of one kind among these names have values."""
        own = (one[0] for n, one in self.known.items() if n in names and self.kinds[n] == kind)
        return np.unique(np.concatenate([np.empty(0), *own]))

    def history(self, name: str, since: float = -np.inf) -> Floats:
        """Return an input's times and values from the last one before `since`, as two rows."""
        own = np.array(self.known[name])
        if self.kinds[name] == "backfill" and own[0, 0] > self.start:
            own = np.column_stack([(self.start, own[1, 0]), own])
        earlier = np.reshape(self.earlier.get(name, ()), (2, -1))
        both = np.hstack([earlier[:, earlier[0] < own[0, 0]], own])
        return both[:, max(both[0].searchsorted(since) - 1, 0) :]

    def with_delayed(
        self, delayed: Mapping[str, tuple[str, float, float]], rows: Floats, rounding: float
    ) -> "InputSeries":
        """Put further inputs first, each from its source, its lag and its value before the source's
        first. A time that differs from one of the `rows` by only `rounding` is moved onto it."""
        other = copy(self)
        other.kinds = {name: self.kinds[one[0]] for name, one in delayed.items()} | {**self.kinds}
        known = {}
        for name, (source, lag, before) in delayed.items():
            times, values = self.history(source)
            times = snapped(times + lag, rows, rounding)
            if self.kinds[source] == "backfill":
                known[name] = times, np.append(before, values[1:])
            else:  # a linear input rises to its first value in next to no time
                known[name] = np.append(times[0] - rounding, times), np.append(before, values)
        other.known = known | self.known
        other.between_rows = np.union1d(other.jumps(known), other.times_of(known, "linear"))
        return other

    def warn_if_held(self, names: Collection[str], end: float) -> None:
        """Warn of the held inputs among these names that a forecast until `end` runs beyond."""
        rounding = 1e-9 * (end - self.start)
        held = [
            f"{name} stays {'as it is' if name in self.fields else f'at {values[-1]:g}'} "
            f"from t = {times[-1]:g} on"
            for name, (times, values) in self.known.items()
            if name in names and self.kinds[name] in ("hold", "backfill")
            if end - times[-1] > rounding
        ]
        if held:
            warn(
                "The forecast holds the last value of each input whose future is not given: "
                f"{listing(held)}. Its spread does not allow for any change in them. To supply "
                "their future, add rows to the record that have only the inputs, up to "
                f"t = {end:g}."
            )

    def at(self, time: Floats, slack: float = 0.0) -> Floats:
        """Return the values as (time, input). A row within `slack` of a time counts as being at it.

        The column of an event is NaN where there is none.
        """
        result = np.empty((len(time), len(self.kinds)))
        for j, (name, (times, values)) in enumerate(self.known.items()):
            if self.kinds[name] == "linear":
                result[:, j] = np.interp(time, times, values)
            elif self.kinds[name] == "hold":
                result[:, j] = values[(times.searchsorted(time + slack, "right") - 1).clip(0)]
            elif self.kinds[name] == "backfill":
                result[:, j] = values[times.searchsorted(time - slack).clip(max=len(times) - 1)]
            else:
                following = times.searchsorted(time - slack)
                is_due = following < times.searchsorted(time + slack, "right")
                result[:, j] = np.where(is_due, np.append(values, np.nan)[following], np.nan)
        return result

    def during(self, time: Floats, ahead: Floats | float) -> Floats:
        """Return the values that steps from these times read, as (time, input).

        An input that jumps is read `ahead`, within the step. The column of an event is 0.
        """
        kinds = np.array(list(self.kinds.values()), str)
        within = np.where(kinds == EVENT, 0.0, self.at(time + ahead))
        return np.where(kinds == "linear", self.at(time), within) if "linear" in kinds else within

    def over(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return the values at the start and at the end of each piece, within which none jumps."""
        halves = np.diff(edges) / 2
        return self.during(edges[:-1], halves), self.during(edges[1:], -halves)


def _column(record: xr.Dataset | None, name: str, kind: str) -> tuple[Floats, Floats]:
    """Return the times at which a column has values, and those. An event's may have none."""
    what = "event" if kind == EVENT else "input"
    if record is None or name not in record["variable"].values:
        if record is not None and kind == EVENT and name in record.attrs.get("empty", "").split():
            return np.empty(0), np.empty(0)
        raise InputError(f"The model needs the {what} {name}, but no column gives it.")
    column = record["state"].sel(variable=name).dropna("time")
    if not column.size and kind != EVENT:
        raise InputError(f"The input {name} has no value.")
    return column["time"].values.astype(float), column.values.astype(float)


def with_earlier(record: xr.Dataset, name: str, history: Floats) -> xr.Dataset:
    """Add an input's times and values from before the record, which a delay may read."""
    known = record.attrs.get(EARLIER, {})
    both = np.hstack([history, np.reshape(known.get(name, ()), (2, -1))])
    distinct = np.unique(both[0], return_index=True)[1]
    return record.assign_attrs({EARLIER: {**known, name: both[:, distinct]}})
