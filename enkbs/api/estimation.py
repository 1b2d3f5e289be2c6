"""Estimate the state from observations, or draw a path of it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from enkbs import defaults
from enkbs.api.arguments import (
    Duration,
    Inputs,
    Names,
    Progress,
    Radius,
    Records,
    dated,
    quantile_levels,
    require_known_keywords,
)
from enkbs.api.choices import settings_of, with_chosen_ensemble
from enkbs.api.problems import problem_of, read_one_run, read_runs
from enkbs.api.runs import for_each_run
from enkbs.api.smoothing import Smoothing
from enkbs.api.threads import choose_threads
from enkbs.assimilation.choice import choose
from enkbs.assimilation.results.estimates import estimate
from enkbs.assimilation.results.plausibility import check_against_filter
from enkbs.assimilation.results.recording import Output
from enkbs.base.kinds import Kind
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions
from enkbs.base.stacking import stacked
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.sources import Observations
from enkbs.noise.streams import Stream, open_stream
from enkbs.resuming.ends import read_end, read_result


@public
def smooth(
    model: ModelLike,
    observations: Records,
    *,
    observe: Names = None,
    inputs: Inputs = None,
    run_column: str | None = None,
    forecast: Duration = None,
    every: Duration = None,
    quantiles: Sequence[float] | str | None = None,
    parameter_uncertainty: bool = False,
    filter_only: bool = False,
    lag: int | None = None,
    check: bool = True,
    resume: xr.Dataset | str | Path | None = None,
    members: int | None = None,
    seed: int | Stream = defaults.SEED,
    method: str = defaults.METHOD,
    scheme: str = defaults.SCHEME,
    radius: Radius = None,
    inflation: float = defaults.INFLATION,
    inflation_rate: float = defaults.INFLATION_RATE,
    substeps: int | None = None,
    thin: int = defaults.THIN,
    keep_members: bool = False,
    threads: int | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> xr.Dataset:
    """Estimate what is hidden or missing, with its uncertainty, at every time of a record.

    The filter uses the record up to each time, and the smoother all of it.

    Parameters
    ----------
    model
        A `Model`, a model file, "my_model.py:name", or the name of a built-in model.
    observations
        A path, a DataFrame or a Dataset, with a time and some of the model's columns. A list of
        them is several runs.
    run_column
        The column that tells several runs in one table apart. Each is smoothed on its own.
    observe
        The columns to use; by default all. Other variables in the record are a truth to score.
    inputs
        A further file of inputs, or a list of them, with times of their own. They may reach beyond
        the record, to drive a forecast.
    quantiles
        Levels such as [0.025, 0.5, 0.975], at which to give each variable and each column.
    forecast
        How far to run on after the record, in model time or as text such as "12 months".
    every
        Also give results at every multiple of this time, between the record's own.
    parameter_uncertainty
        Widen the spreads by the covariance that `fit` left in the model.
    filter_only
        Leave out the smoother.
    lag
        Smooth each time by the record up to this many times later, and no further. The memory then
        does not grow with the record, and a resumed run revises the last times of the earlier one.
    check
        Compare a nonlinear model of a few variables with particles, and warn if it is off.
    resume
        An earlier result or its file, from whose end to go on. Give only the new rows. Options that
        are left at their defaults stay as they were in that run.
    members
        The size of the ensemble. By default it suits the model: 100 for a few variables, or the
        size of an initial ensemble. The result's `settings` say what was chosen.
    seed
        The same seed gives the same result.
    method
        "enkbs" for an ensemble; "exact" for a linear or conditionally Gaussian model;
        "particles" for a model of a few variables that is far from Gaussian.
    scheme
        "robust" takes any record. "paper" and "deterministic" are the paper's equations, for a
        complete and finely sampled path.
    radius
        Localize: covariances end at twice this distance. The model needs coordinates, or a grid,
        on which each axis may have its own, and each field, as `{"eddy": 5, "basin": 100}`. By
        default a large model gets one; `inf` is none.
    inflation, inflation_rate
        A factor on the variance at each update, and a rate of growth in unit time.
    substeps
        Steps between two times of the record. The robust scheme chooses them by default.
    thin
        Keep every `thin`-th time.
    keep_members
        Also return the members.
    threads
        The number of cores to use, on which the result does not depend. By default it is all that
        the process may use, within `OMP_NUM_THREADS`, or one if the model has Python functions.
    progress
        Called now and then with the share that is done.
    **reading
        The options of `read_observations`.

    Returns
    -------
    xarray.Dataset
        `filter_mean`, `filter_std`, `smoother_mean` and `smoother_std` by (time, variable), with
        `log_likelihood` and the diagnostics. A grid adds its axes to those dimensions. Several
        runs add the dimension `run`, and `has_time` says which times each of them has.

    Raises
    ------
    InputError
        If the model, the record or an option cannot be used.
    DivergenceError
        If the members stop being finite.

    Examples
    --------
    >>> path = enkbs.simulate("dyad", duration=2, dt=0.01, seed=1)
    >>> result = enkbs.smooth("dyad", path, observe=["u"])
    >>> bool(result["smoother_std"].mean() < result["filter_std"].mean())
    True
    """
    require_known_keywords(smooth, reading)
    model = load_model(model)
    runs = read_runs(model, observations, reading, inputs, run_column)
    before = None if resume is None else read_result(resume)
    given: dict[str, Any] = {
        "method": method,
        "members": members,
        "scheme": scheme,
        "radius": radius,
    }
    given |= {"inflation": inflation, "inflation_rate": inflation_rate, "substeps": substeps}
    how = Smoothing(
        given=given,
        observe=observe,
        forecast=forecast,
        every=every,
        levels=quantile_levels(quantiles),
        parameter_uncertainty=parameter_uncertainty,
        filter_only=filter_only,
        lag=lag,
        check=check,
        seed=seed,
        thin=thin,
        keep_members=keep_members,
        threads=choose_threads(threads, [model]),
    )

    def one(record: xr.Dataset, report: Progress) -> xr.Dataset:
        earlier = None if before is None else read_end(before, record.attrs.get("run", ""))
        return how.run(model, record, runs.further, earlier, report)

    if not runs.are_several:
        return one(runs.records[0], progress)
    return stacked(for_each_run({r.attrs["run"]: r for r in runs.records}, one, progress))


@public
def sample(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    inputs: Inputs = None,
    forecast: Duration = None,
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
    **reading: Unpack[ReadingOptions],
) -> xr.Dataset:
    """Draw one path of what is hidden or missing, given the whole record.

    Parameters
    ----------
    model, observations, observe, forecast, every, members, seed, method, scheme, radius, \
inflation, inflation_rate, substeps, thin, **reading
        As for `smooth`. Each seed gives another path.

    Returns
    -------
    xarray.Dataset
        `state(time, variable)`.

    Raises
    ------
    InputError, DivergenceError
        As `smooth` does.

    Examples
    --------
    >>> path = enkbs.simulate("dyad", duration=2, dt=0.01, seed=1)
    >>> enkbs.sample("dyad", path, observe=["u"], seed=2)["state"].shape
    (201, 1)
    """
    require_known_keywords(sample, reading)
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
    problem, rows, _ = problem_of(model, *given, observe=observe, every=every, forecast=forecast)
    settings = with_chosen_ensemble(problem, settings, members, radius)
    stream = open_stream(seed)
    checker = choose(problem, settings, stream.twin())
    result, filtered = estimate(checker, Output(thin, sampling=True), rows, smoothing=False)
    path = choose(problem, settings, stream).sample(filtered)[::thin]
    check_against_filter(result, "sample", problem.model.unpacked(path), None)
    coords = {**checker.layout.coordinates(thin), "variable": checker.layout.variables}
    return dated(
        xr.Dataset({"state": checker.layout.by_variable(path)}, coords, {"kind": Kind.PATH.value})
    )
