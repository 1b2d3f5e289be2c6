"""Simulate a model."""

from typing import Unpack

import xarray as xr

from enkbs import defaults
from enkbs.api.arguments import Inputs, Progress, dated, input_records, require_known_keywords
from enkbs.base.arrays import Floats
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions
from enkbs.io.merging import merged, readings_of
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.observations import read_observations
from enkbs.io.sources import listed_sources
from enkbs.io.times.origin import with_dates
from enkbs.models import simulation
from enkbs.models.model import Model
from enkbs.noise.streams import Stream


@public
def simulate(
    model: ModelLike,
    duration: float,
    dt: float,
    seed: int | Stream = defaults.SEED,
    *,
    inputs: Inputs = None,
    substeps: int = 1,
    thin: int = defaults.THIN,
    increments: Floats | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> xr.Dataset:
    """Simulate one path from the model's initial mean, by Euler-Maruyama steps or its own.

    Parameters
    ----------
    model
        A `Model`, a model file, "my_model.py:name", or the name of a built-in model.
    duration, dt
        The length of the path from the model's `start`, and the time between two of its rows.
    seed
        The same seed gives the same path.
    inputs
        A table of the model's inputs by time, in any form that observations may have.
    substeps
        Euler steps to a row. A warning says when there are too few.
    thin
        Keep every `thin`-th row.
    increments
        The noise of every Euler step, as (step, variable), in place of random numbers.
    progress
        Called now and then with the share that is done.
    **reading
        The options of `read_observations`, for the inputs.

    Returns
    -------
    xarray.Dataset
        `state(time, variable)`, with `inputs` and `measurements` if the model has any.

    Raises
    ------
    InputError
        If an argument cannot be used.
    DivergenceError
        If the path stops being finite.

    Examples
    --------
    >>> path = enkbs.simulate("dyad", duration=2, dt=0.01, seed=1)
    >>> path["state"].shape
    (201, 2)
    """
    require_known_keywords(simulate, reading)
    system = load_model(model)
    table = _inputs_to_simulate(inputs, system, reading)
    result = simulation.simulate(
        system,
        duration,
        dt,
        seed,
        thin=thin,
        substeps=substeps,
        inputs=table,
        increments=increments,
        progress=progress,
    )
    simulation.check_step(system, result, dt, substeps)
    return dated(with_dates(result, system))


def _inputs_to_simulate(inputs: Inputs, model: Model, reading: ReadingOptions) -> xr.Dataset | None:
    """The first file sets the clock, and the others are merged into it."""
    if inputs is None:
        return None
    first, *others = listed_sources(inputs)
    further = input_records(others, model, reading) if others or not model.inputs else []
    table = read_observations(first, model, **reading)
    for one in further:
        rows = readings_of(one, table, model)
        table = merged(table, rows[[n for n in (*model.axes, *model.inputs) if n in rows]], model)
    return table
