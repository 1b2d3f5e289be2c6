"""The localization radii of the fields on a grid. Fields with equal radii form one *scale*."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import ByAxis, Radii
from enkbs.errors import InputError, listing
from enkbs.models.grids.grid import Grid
from enkbs.models.model import Model

_GAUSSIAN_VARIANCE = 0.3  # of the Gaussian that is nearest to Gaspari and Cohn's taper of radius 1


class Scales(NamedTuple):
    radii: Floats  # (scale, axis), from the widest to the narrowest
    of_field: Integers

    @property
    def between(self) -> Floats:
        """These are the radii of the tapers between two scales, as (scale, scale, axis)."""
        mixed = np.sqrt((self.radii[:, None] ** 2 + self.radii**2) / 2)
        return np.where(self.radii[:, None] == self.radii, self.radii, mixed)

    def peaks(self, grid: Grid) -> Floats:
        """Return the taper between two scales at one point: the overlap of their square roots."""
        found = np.ones((len(self.radii),) * 2)
        for step, count, radii in zip(grid.spacing, grid.counts, self.radii.T, strict=True):
            distances = step * (np.arange(count) - count // 2)
            roots = np.exp(-((distances / radii[:, None]) ** 2) / _GAUSSIAN_VARIANCE)
            roots /= np.linalg.norm(roots, axis=1, keepdims=True)
            found *= roots @ roots.T
        np.fill_diagonal(found, 1.0)
        return found


def scales_of(model: Model, radius: Radii | None) -> Scales | None:
    if radius is None:
        return None
    radii, of_field = np.unique(by_field(model, radius), axis=0, return_inverse=True)
    order = np.argsort(-radii.prod(axis=1), kind="stable")
    return Scales(radii[order], order.argsort()[of_field.ravel()].astype(np.int64))


def by_field(model: Model, radius: Radii) -> Floats:
    """Return the radii as (variable, axis). Those of a scalar are infinite."""
    found = np.full((len(model.variables), len(model.axes)), np.inf)
    fields = own_fields(model)
    given = radius if isinstance(radius, Mapping) else dict.fromkeys(fields, radius)
    if set(given) != set(fields):
        raise InputError(
            f"A radius by field needs one for each of {listing(fields)}, and no other. "
            f"For a radius by axis, list the numbers in the order {listing(model.axes)}."
        )
    for name, one in given.items():
        if np.size(one) not in (1, len(model.axes)):
            raise InputError(f"Give one radius, or one for each of {listing(model.axes)}.")
        found[model.variables.index(name)] = one
    angles = np.isin(model.axes, model.grid.sphere if model.grid else ())
    if (found[:, angles] != found[:, angles][:, :1]).any():
        raise InputError("On a sphere, give the latitude and the longitude the same radius, in km.")
    for name in (name for name in model.fields if name in model.made_from):
        sources = [one for one in model.fields if one in model.made_from[name]] or fields
        found[model.variables.index(name)] = found[np.isin(model.variables, sources)].min(axis=0)
    return found


def own_fields(model: Model) -> list[str]:
    """Return the fields that the user declared."""
    return [name for name in model.fields if name not in model.made_from]


def rounded(model: Model, radii: Floats) -> Radii:
    """Return radii by (variable, axis) to two digits, in the shortest form that states them."""
    found = {name: _by_axis(radii[model.variables.index(name)]) for name in own_fields(model)}
    return found if len(set(found.values())) > 1 else found[model.fields[0]]


def _by_axis(radii: Floats) -> ByAxis:
    found = tuple(float(f"{radius:.2g}") for radius in radii)
    return found[0] if len(set(found)) == 1 else found
