"""Variables of several dimensions as a long table, with a row for each time and position."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from enkbs.base.options import option
from enkbs.errors import InputError, listing
from enkbs.io.times.time_columns import is_time_name


def long_columns(
    series: Mapping[str, xr.Variable],
    axes: Collection[str],
    values: Collection[str],
    measured: Collection[str],
    source: str,
) -> list[np.ndarray]:
    """Flatten the series, of which the `axes` give positions.

    A position that never has any of the `values` is left out, but a gap keeps its row. Coordinates
    and inputs are repeated along the dimensions that they lack. A `measured` series is not, since
    each copy would count as another observation.
    """
    sizes = {along: size for one in series.values() for along, size in one.sizes.items()}
    spatial = {along for name in axes for along in series[name].dims}
    for name in measured if axes else ():
        if lacking := [str(along) for along in sizes if along not in series[name].dims]:
            owner = next(other for other in series if lacking[0] in series[other].dims)
            raise InputError(
                f"{source}: {name} lacks the dimension {lacking[0]}, along which {owner} varies, "
                "so the file does not say where and when each value was taken. Give the observed "
                "variables the same dimensions; a ragged array needs CF's sample_dimension or "
                "instance_dimension attribute."
            )
    others = [along for along in sizes if along not in spatial]
    others.sort(key=lambda along: not is_time_name(str(along)))
    if len(others) > 1 and axes:
        raise InputError(
            f"{source} has the dimensions ({listing(map(str, others))}) beside the model's axes, "
            "of which only one can be the time. Choose a place on the others, as with "
            f"{option('where', {others[-1]: 0})}; "
            f"or say which is an axis, as with {option('columns')}."
        )
    order = [*others, *(along for along in sizes if along in spatial)]
    first = sizes[others[0]] if others else 1

    def by_time(one: xr.Variable) -> np.ndarray:
        return one.set_dims(sizes).transpose(*order).values.reshape(first, -1)

    fields = [series[name] for name in values if spatial & set(series[name].dims)]
    present = [by_time(one.notnull()).any(axis=0) for one in fields]
    kept = np.any(present, axis=0) if others and present else slice(None)
    return [by_time(one)[:, kept].ravel() for one in series.values()]
