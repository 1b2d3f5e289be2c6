"""The types of the public functions' arguments, and the checks that they share."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from enkbs.base.options import option
from enkbs.base.settings import Reading
from enkbs.errors import InputError, suggestion
from enkbs.io.merging import read_beside
from enkbs.io.sources import Observations
from enkbs.models.evaluation import number
from enkbs.models.model import Model

Records: TypeAlias = Observations | Sequence[Observations]
Names: TypeAlias = Sequence[str] | None
Duration: TypeAlias = float | str | None
Radius: TypeAlias = float | Sequence[float] | Mapping[str, float | Sequence[float]] | None
Progress: TypeAlias = Callable[[float], None] | None
Inputs: TypeAlias = Records | None


def require_known_keywords(function: Callable[..., Any], reading: Mapping[str, Any]) -> None:
    """Any misspelt keyword of the function has landed among its options for reading."""
    for name in reading.keys() - Reading.model_fields.keys():
        known = [*inspect.signature(function).parameters, *Reading.model_fields]
        raise InputError(f"{name}: unknown key. {suggestion(name, known)}")


def require_counts(**counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, Real) or count < 1 or count % 1:
            raise InputError(f"{name} must be at least 1 and whole, not {count!r:.40}.")


def input_records(
    inputs: Inputs, model: Model, reading: Mapping[str, Any], run_column: str | None = None
) -> list[xr.Dataset]:
    if inputs is not None and not model.inputs:
        raise InputError("Inputs were given, but the model declares no `inputs` or `events`.")
    return read_beside(inputs, model, reading, [*model.inputs, *model.axes], run_column)


def quantile_levels(given: Any) -> list[float]:
    levels = sorted({number(one, "A quantile") for one in separated(given)})
    if levels and not 0 < levels[0] <= levels[-1] < 1:
        raise InputError(f"{option('quantiles')} must lie between 0 and 1, as in 0.025,0.5,0.975.")
    return levels


def separated(given: Any) -> list[Any]:
    if given is None or isinstance(given, str):
        return given.split(",") if given else []
    return list(given) if np.iterable(given) else [given]


def dated(result: xr.Dataset) -> xr.Dataset:
    """Give dates back as `time`, if that is how they came."""
    if "date" not in result.coords:
        return result
    coords = {
        "time": result["date"].values,
        "model_time": result["time"].variable.to_base_variable(),
    }
    return result.drop_vars("date").assign_coords(coords)
