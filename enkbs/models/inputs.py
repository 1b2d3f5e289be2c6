"""Known columns that drive a model. Fields read them as further rows of the state."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing, warn
from enkbs.models.grids.forcing import varying_inputs
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map

KINDS = "hold", "linear"
_SAVED = "input "  # it begins the name of a field among the arrays of a saved filter


def read_inputs(inputs: Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(inputs, Mapping | None):
        raise InputError("Give inputs by name, each as hold or linear: {'drip': 'hold'}.")
    for name, kind in (inputs or {}).items():
        if kind not in KINDS:
            raise InputError(f"The input {name} must be hold or linear, not {str(kind)[:40]!r}.")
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
        for name, kind in kinds.items():
            if record is None or name not in record["variable"].values:
                raise InputError(f"The model needs the input {name}, but no column gives it.")
            column = record["state"].sel(variable=name).dropna("time")
            time = column["time"].values.astype(float)
            if not time.size:
                raise InputError(f"The input {name} has no value.")
            if kind == "linear" and end - time[-1] > 1e-9 * (end - start):
                warn(
                    f"The input {name} ends at t = {time[-1]:g}, so its last value is held until "
                    f"t = {end:g}. To say what it does then, add rows with later values of it."
                )
            self.known[name] = time, column.values.astype(float)
        self.require(needed, start, "the start")

    def locate(
        self, record: xr.Dataset, grid: Grid, driving: Collection[str], saved: Mapping[str, Floats]
    ) -> None:
        """Find the inputs that vary over this grid. A resumed run has `saved` its first ones."""
        fields, self.by_site = varying_inputs(self.kinds, record, grid, driving)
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
            if name in names and times[0] > time:
                raise InputError(f"The input {name} has no value at {occasion}, t = {time:g}.")

    def changes(self, names: Collection[str], kind: str) -> Floats:
        """When the inputs of one kind among these names jump, if held, or else change slope."""
        found = [np.empty(0)]
        for name, (times, values) in self.known.items():
            if name in names and self.kinds[name] == kind:
                is_series = kind == "hold" and name not in self.fields
                found.append(times[1:][np.diff(values) != 0] if is_series else times)
        return np.unique(np.concatenate(found))

    def warn_if_held(self, names: Collection[str], end: float) -> None:
        """Warn of the held inputs among these names that a forecast until `end` runs beyond."""
        rounding = 1e-9 * (end - self.start)
        held = [
            f"{name} stays {'as it is' if name in self.fields else f'at {values[-1]:g}'} "
            f"from t = {times[-1]:g} on"
            for name, (times, values) in self.known.items()
            if name in names and self.kinds[name] == "hold" and end - times[-1] > rounding
        ]
        if held:
            warn(
                "The forecast holds the last value of each input whose future is not given: "
                f"{listing(held)}. Its spread does not allow for any change in them. To supply "
                "their future, add rows to the record that have only the inputs, up to "
                f"t = {end:g}."
            )

    def at(self, time: Floats, slack: float = 0.0) -> Floats:
        """(time, input). A held value changes up to `slack` early, to allow for rounding."""
        result = np.empty((len(time), len(self.kinds)))
        for j, (name, (times, values)) in enumerate(self.known.items()):
            if self.kinds[name] == "linear":
                result[:, j] = np.interp(time, times, values)
            else:
                result[:, j] = values[(times.searchsorted(time + slack, "right") - 1).clip(0)]
        return result
