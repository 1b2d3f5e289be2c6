"""The normals behind a model's noise or its start, with their correlation in space."""

from enkbs.base.arrays import Floats
from enkbs.models.grids.correlation import Forms, cheapest_form, correlate, count_sources
from enkbs.models.grids.structure import Structure, Structures
from enkbs.models.model import Model
from enkbs.noise.streams import Stream

MARGIN = 1.8  # a factor by which a fit may change a length before its form is chosen anew


def cheapest_forms(model: Model, structures: Structures, margin: float = MARGIN) -> Forms:
    """The `margin` is that for a field with an unknown length."""
    assert model.grid
    found = []
    for name, lengths in zip(model.variables, model.lengths_of(structures), strict=True):
        structure = structures.get(name, Structure())
        is_unknown = any(one.names & model.unknowns.keys() for one in structure.lengths)
        found.append(cheapest_form(model.grid, structure, lengths, margin if is_unknown else 1.0))
    return found


def noise_normals(model: Model, stream: Stream, steps: int, columns: int) -> Floats:
    """Draw (step, column) for a simulation."""
    if not (model.grid and model.noise_structure):
        return stream.normal(steps, columns)
    forms = cheapest_forms(model, model.noise_structure, margin=1.0)
    normals = stream.normal(steps, count_sources(forms))
    return correlate(model.grid, model.lengths_of(model.noise_structure), forms, normals).copy()
