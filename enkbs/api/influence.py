"""Trace the causal influence between variables."""

from functools import partial
from typing import Unpack

import xarray as xr

from enkbs import defaults
from enkbs.api.arguments import (
    Duration,
    Inputs,
    Names,
    Progress,
    Radius,
    dated,
    require_known_keywords,
)
from enkbs.api.choices import settings_of, with_chosen_ensemble
from enkbs.api.problems import noted, problem_of, read_one_run
from enkbs.api.threads import choose_threads
from enkbs.assimilation.results.recording import Output
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions
from enkbs.causality.question import pose
from enkbs.causality.tracing import Tracing, trace
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.sources import Observations
from enkbs.noise.streams import Stream, open_stream


@public
def causal_influence(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    inputs: Inputs = None,
    causes: Names = None,
    effects: Names = None,
    backward: bool = False,
    every: Duration = None,
    members: int | None = None,
    seed: int | Stream = defaults.SEED,
    method: str = defaults.METHOD,
    scheme: str = defaults.SCHEME,
    radius: Radius = None,
    inflation: float = defaults.INFLATION,
    inflation_rate: float = defaults.INFLATION_RATE,
    substeps: int | None = None,
    thin: int = defaults.THIN,
    threads: int | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> xr.Dataset:
    """Measure how strongly, and for how long, some variables drive observed ones.

    Assimilative causal inference (ACI) is what the effects' future tells of the causes at each
    time. The causal influence range (CIR) is how much of that future it takes.

    Parameters
    ----------
    causes
        Variables; by default all that are not measured directly. A cause's own column is not one
        of its effects.
    effects
        Observed columns; by default all. The others are conditioned on.
    backward
        Add the backward CIR: how far back the causes of each observation reach.
    model, observations, observe, every, members, seed, method, scheme, radius, inflation, \
inflation_rate, substeps, thin, threads, progress, **reading
        As for `smooth`.

    Returns
    -------
    xarray.Dataset
        `aci` and `cir` by time, `aci_noise_floor`, and all that `smooth` returns. On a grid, `aci`
        and `cir` are by (time, cause, *axes). The attribute `caution` has any reason, also given
        as a warning, why the ACI is no evidence of a link.

    Raises
    ------
    InputError, DivergenceError
        As `smooth` does.

    Examples
    --------
    >>> path = enkbs.simulate("dyad", duration=2, dt=0.01, seed=1)
    >>> result = enkbs.causal_influence("dyad", path, observe=["u"])
    >>> bool(result["aci"].mean() > result["aci_noise_floor"])
    True
    """
    require_known_keywords(causal_influence, reading)
    model = load_model(model)
    settings = settings_of(
        model,
        method=method,
        members=members,
        scheme=scheme,
        radius=radius,
        inflation=inflation,
        inflation_rate=inflation_rate,
        substeps=substeps,
    )
    given = read_one_run(model, observations, reading, inputs)
    problem, rows, _ = problem_of(model, *given, observe=observe, every=every)
    how = Tracing(
        settings=settings,
        with_chosen_ensemble=partial(
            with_chosen_ensemble, settings=settings, members=members, radius=radius
        ),
        stream=open_stream(seed),
        output=Output(thin, verify=True, progress=progress),
        rows=rows,
        backward=backward,
        threads=choose_threads(threads, [model]),
    )
    return dated(noted(trace(problem, pose(problem, causes, effects), how), problem))
