"""The filter's state at the end of a record, which is kept in two attributes of its result.

As variables, they would add dimensions that mean nothing to the rest of the result.
"""

import json
import math
import os
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.past import Past
from enkbs.base.options import option
from enkbs.base.stacking import RUN, is_stack, one_run
from enkbs.errors import InputError, listing
from enkbs.io.artifacts import read_artifact
from enkbs.resuming.tails import Tail

_METADATA, _STATE = "end", "end_state"
_TAIL = "tail "  # it begins the names of the tail's tables among the arrays


class End(NamedTuple):
    past: Past
    time: float
    last_shown: float  # the result's last time, which is later after a forecast
    dates: list[list[int]]  # the first date of the first run and the last date, if any
    inputs: dict[str, float]
    observe: list[str] | None
    settings: dict[str, Any]
    model: dict[str, str]  # the model's fingerprint
    units: dict[str, str] | None = None  # the record's attributes that give its columns' units
    tail: Tail | None = None  # of a run with a lag, whose `past` is then at the tail's first row
    delayed_inputs: dict[str, list[list[float]]] | None = None  # their recent times and values


def with_end(result: xr.Dataset, end: End) -> xr.Dataset:
    tables = end.tail.tables if end.tail else {}
    arrays = end.past.state | {_TAIL + name: table for name, table in tables.items()}
    past = end.past._replace(state={})._asdict()
    shapes = {name: array.shape for name, array in arrays.items()}
    metadata = end._asdict() | {"past": past, "shapes": shapes}
    del metadata["tail"]
    if end.tail:
        metadata["tail"] = end.tail._replace(tables={})._asdict()
    state = np.concatenate([array.ravel() for array in arrays.values()])
    return result.assign_attrs({_METADATA: json.dumps(metadata), _STATE: state})


def read_result(source: xr.Dataset | str | os.PathLike[str]) -> xr.Dataset:
    if not isinstance(source, xr.Dataset | str | os.PathLike):
        raise InputError(f"resume takes a result or its file, not a {type(source).__name__}.")
    if not isinstance(source, xr.Dataset) and str(source).lower().endswith(".csv"):
        raise InputError(f"{source} is a table, which has no members. Resume from a .nc file.")
    return source if isinstance(source, xr.Dataset) else read_artifact(os.fspath(source))


def read_end(result: xr.Dataset, run: str = "") -> End:
    """Of a result with several runs, this is the end of the one that is named."""
    if is_stack(result):
        if run not in (runs := result[RUN].values.tolist()):
            raise InputError(
                f"The earlier result has the runs {listing(runs)}, but the new rows are of "
                f"{run or 'no run'!r}. Name the column of the runs with {option('run_column')}, "
                "and smooth a new run without resuming."
            )
        result = one_run(result, run)
    if _METADATA not in result.attrs:
        raise InputError(
            "This result cannot be resumed. It must come from `smooth` of this release or a later "
            "one, with the default scheme and without parameter uncertainty."
        )
    try:
        end = _decoded(json.loads(result.attrs[_METADATA]), np.array(result.attrs[_STATE], float))
    except (KeyError, TypeError, ValueError):
        raise InputError("The end that this result holds is damaged. Smooth it again.") from None
    if (result.coords.get("model_time", result["time"]) > end.last_shown).any():
        raise InputError(
            "This result has later times than the run whose end it holds, as if several had been "
            "joined. Resume from the last of them alone."
        )
    return end


def _decoded(metadata: dict[str, Any], state: np.ndarray) -> End:
    shapes = metadata.pop("shapes")
    pieces = np.split(state, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    arrays = {name: one.reshape(shapes[name]) for name, one in zip(shapes, pieces, strict=True)}
    if "tail" in metadata:
        names = [name for name in arrays if name.startswith(_TAIL)]
        tables = {name.removeprefix(_TAIL): arrays.pop(name) for name in names}
        metadata["tail"] = Tail(**metadata["tail"])._replace(tables=tables)
    past = Past(**metadata.pop("past"))._replace(state=arrays)
    return End(past, **metadata)
