"""The correlation in space of a filter's noise."""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags
from enkbs.models.grids.correlation import Correlated, Forms, correlated
from enkbs.models.grids.normals import cheapest_forms
from enkbs.models.grids.roots import Form
from enkbs.models.grids.structure import Structures
from enkbs.models.model import Model


class FieldNoise(NamedTuple):
    """It has each field's correlation, and the form of its square root."""

    structures: Structures
    forms: Forms

    def part(self, model: Model, noisy: Flags, width: int) -> Correlated:
        """Build the correlation of the fields that are `noisy` in this run."""
        assert model.grid
        forms = [self.forms[i] for i in np.flatnonzero(noisy).tolist()]
        return correlated(model.grid, model.lengths_of(self.structures)[noisy], forms, width)


def noise_structures(model: Model) -> Structures:
    """A field without noise takes the lengths of its start, for the extra noise of annealing."""
    silent = {name for name, noisy in zip(model.variables, model.noisy, strict=True) if not noisy}
    borrowed = {name: one for name, one in model.initial_structure.items() if name in silent}
    return {**borrowed, **model.noise_structure}


def plan_noise(model: Model, whitened: Forms | None) -> FieldNoise | None:
    found = noise_structures(model)
    return FieldNoise(found, forms_of(model, found, whitened)) if found else None


def all_modes(model: Model) -> Forms:
    """Whitening needs a member for each source, so these are no more than the points."""
    shape = model.grid.shape if model.grid else ()
    return [[Form(size, size, False) for size in shape]] * len(model.variables)


def forms_of(model: Model, structures: Structures, whitened: Forms | None) -> Forms:
    """Return the cheapest forms, but along axes those that exact sampling needs, if given."""
    if not (model.grid and structures):
        return []
    cheapest = cheapest_forms(model, structures)
    pairs = zip(cheapest, whitened or cheapest, strict=True)
    return [wanted if isinstance(own, list) else own for own, wanted in pairs]
