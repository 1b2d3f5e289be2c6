"""The normals behind a simulation's noise."""

from enkbs.base.arrays import Floats
from enkbs.models.grids.correlation import cheapest_forms, correlate, count_sources
from enkbs.models.model import Model
from enkbs.noise.streams import Stream


def noise_normals(model: Model, stream: Stream, steps: int, columns: int) -> Floats:
    """(step, column). On a grid, they have the correlation that the model's lengths give."""
    if not (model.grid and model.noise_lengths):
        return stream.normal(steps, columns)
    lengths = model.lengths_of(model.noise_lengths)
    forms = cheapest_forms(model.grid, lengths)
    normals = stream.normal(steps, count_sources(forms))
    return correlate(model.grid, lengths, forms, normals).copy()
