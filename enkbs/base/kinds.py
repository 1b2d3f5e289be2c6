"""What kind of result a Dataset is."""

from enum import StrEnum
from typing import Any, Protocol, TypeAlias, runtime_checkable

import xarray as xr

from enkbs.base.stacking import is_stack
from enkbs.errors import InputError


@runtime_checkable
class Finding(Protocol):
    """A `Fitted`, a `Discovered`, a `Graph` or a `Verified`."""

    @property
    def model(self) -> Any: ...

    @property
    def history(self) -> xr.Dataset: ...


Result: TypeAlias = xr.Dataset | Finding


class Kind(StrEnum):
    PATH = "path"  # a simulation or a sample
    ESTIMATES = "estimates"
    INFLUENCE = "influence"
    FIT = "fit"
    DISCOVERY = "discovery"
    GRAPH = "graph"
    VERIFICATION = "verification"


# Results saved by the first release do not say, but each kind has a variable of its own.
_TELLTALES = {
    "coefficients": Kind.DISCOVERY,
    "aci": Kind.INFLUENCE,
    "filter_mean": Kind.ESTIMATES,
    "state": Kind.PATH,
}


def dataset_of(result: Result) -> xr.Dataset:
    return result if isinstance(result, xr.Dataset) else result.history


def kind_of(result: Any) -> Kind:
    if str(result.attrs.get("kind")) in list(Kind):
        return Kind(result.attrs["kind"])
    for name, kind in _TELLTALES.items():
        if name in result:
            return kind
    raise InputError("This Dataset is not a result of enkbs.")


def axes_of(result: Any) -> list[str]:
    """The dimensions of a result that are a grid's; none unless its model has one."""
    key = next((key for key in ("filter_mean", "state") if key in result), None)
    dims = result[key].dims[is_stack(result) :] if key else ()
    return [name for name in dims if name not in ("time", "variable")]


def places_in(result: Any) -> list[str]:
    """These coordinates give a position on the result's grid. A mesh's are not its dimensions."""
    return result["axis"].values.tolist() if "axis" in result.coords else axes_of(result)


def sea_of(result: Any) -> xr.DataArray:
    """Flag the points of a result, which on land are missing at every time."""
    key = "filter_mean" if "filter_mean" in result else "state"
    found: xr.DataArray = result[key].isel(time=0, drop=True).notnull().any("variable")
    return found
