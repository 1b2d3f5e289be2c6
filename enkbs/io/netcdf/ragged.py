"""CF's ragged arrays, in which the samples of all stations or tracks lie along one dimension."""

import numpy as np
import xarray as xr

from enkbs.base.arrays import Integers
from enkbs.errors import InputError
from enkbs.io.netcdf.validity import valid_values


def as_samples(dataset: xr.Dataset, source: str) -> tuple[xr.Dataset, list[str]]:
    """Give each sample the variables of its own station, track or profile.

    Also return the former dimensions of the features that are each a series in time. Such a
    dimension lives on as a variable, which holds the feature's label or else its number.
    """
    series = []
    # Counts go first, since they rely on every profile being there, and an index may drop some.
    for attribute in ("sample_dimension", "instance_dimension"):
        for name in [name for name, one in dataset.variables.items() if attribute in one.attrs]:
            link = dataset.variables[name]
            named = str(link.attrs[attribute])
            if named not in dataset.dims or link.ndim > 1:
                continue
            own = str(link.dims[0]) if link.dims else None
            if attribute == "sample_dimension":
                sample, instance = named, own
                owners = _owners_by_count(dataset, str(name), sample, source)
            else:
                sample, instance = str(own), named
                owners = _owners_by_index(dataset, str(name), instance, source)
            if instance is None or own is None:
                continue
            is_profile = "time" in dataset and dataset["time"].dims == (instance,)
            if not is_profile:
                series.append(instance)
            used = np.flatnonzero(owners >= 0)
            dataset = dataset.assign_coords({instance: dataset[instance]}).isel({sample: used})
            dataset = dataset.isel({instance: xr.Variable(sample, owners[used])})
    return dataset, series


def _owners_by_count(dataset: xr.Dataset, name: str, sample: str, source: str) -> Integers:
    """Return the feature of each sample in a contiguous array, or −1 in unused room at its end."""
    counts = np.nan_to_num(valid_values(dataset.variables[name])).astype(int).ravel()
    unused = dataset.sizes[sample] - counts.sum()
    rest = dataset.isel({sample: slice(counts.sum(), None)}).drop_vars(sample, errors="ignore")
    has_more = any(
        np.isfinite(valid_values(one)).any()
        for one in rest.variables.values()
        if sample in one.dims and one.dtype.kind == "f"
    )
    if unused < 0 or has_more or (counts < 0).any():
        raise InputError(
            f"{source}: the counts in {name} add up to {counts.sum():,}, but there are "
            f"{dataset.sizes[sample]:,} samples along {sample}, so it is unclear whose they are."
        )
    return np.append(np.arange(len(counts)).repeat(counts), np.full(unused, -1))


def _owners_by_index(dataset: xr.Dataset, name: str, instance: str, source: str) -> Integers:
    """Return the feature of each sample in an indexed array, or −1 where the index is missing."""
    indices = valid_values(dataset.variables[name]).astype(float).ravel()
    if (outside := (indices < 0) | (indices >= dataset.sizes[instance])).any():
        raise InputError(
            f"{source}: {name} holds {indices[outside][0]:g}, but it must count along {instance} "
            f"from 0 to {dataset.sizes[instance] - 1}."
        )
    return np.nan_to_num(indices, nan=-1).astype(int)
