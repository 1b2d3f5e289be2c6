"""The correlation in space of a filter's noise."""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.models.grids.correlation import Correlated, Forms, cheapest_forms, correlated
from enkbs.models.grids.lengths import Lengths
from enkbs.models.grids.roots import Form
from enkbs.models.model import Model

MARGIN = 1.8  # a factor by which a fit may change a length before its form is chosen anew


class FieldNoise(NamedTuple):
    """Each field's lengths, and the forms of their roots."""

    lengths: Lengths
    forms: Forms

    def part(self, model: Model, noisy: Flags, width: int) -> Correlated:
        """Build the correlation of the fields that are `noisy` in this run."""
        assert model.grid
        forms = [self.forms[i] for i in np.flatnonzero(noisy).tolist()]
        return correlated(model.grid, model.lengths_of(self.lengths)[noisy], forms, width)


def plan_noise(model: Model, whitened: Forms | None) -> FieldNoise | None:
    """A field without noise takes the lengths of its start, for the extra noise of annealing."""
    silent = {name for name, noisy in zip(model.variables, model.noisy, strict=True) if not noisy}
    borrowed = {name: one for name, one in model.initial_lengths.items() if name in silent}
    lengths = {**borrowed, **model.noise_lengths}
    return FieldNoise(lengths, forms_of(model, lengths, whitened)) if lengths else None


def all_modes(model: Model) -> Forms:
    """Whitening needs a member for each source, so these are no more than the points."""
    shape = model.grid.shape if model.grid else ()
    return [[Form(size, size, False) for size in shape]] * len(model.variables)


def forms_of(model: Model, lengths: Lengths, whitened: Forms | None) -> Forms:
    """Return the forms that exact sampling needs, if given, and otherwise the cheapest."""
    if not (model.grid and lengths):
        return []
    if whitened:
        return whitened
    return cheapest_forms(model.grid, model.lengths_of(lengths), _margins(model, lengths))


def _margins(model: Model, lengths: Lengths) -> Floats:
    def is_unknown(name: str) -> bool:
        return any(one.names & model.unknowns.keys() for one in lengths.get(name, ()))

    return np.array([[MARGIN if is_unknown(name) else 1.0] for name in model.variables])
