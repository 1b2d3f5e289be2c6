"""Estimate the state from observations, or draw a path of it."""

from collections.abc import Sequence
from pathlib import Path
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
    quantile_levels,
    require_counts,
    require_known_keywords,
)
from enkbs.api.choices import lag_of, settings_of, with_chosen_ensemble, with_chosen_method
from enkbs.api.problems import noted, problem_of
from enkbs.assimilation.choice import choose, choose_to_smooth, takes_any_record
from enkbs.assimilation.particles.check import second_opinion
from enkbs.assimilation.plan.ensemble_size import with_members_for_quantiles
from enkbs.assimilation.problem.linearity import is_linear
from enkbs.assimilation.results.estimates import estimate
from enkbs.assimilation.results.forecast_columns import with_predicted_values
from enkbs.assimilation.results.plausibility import check_against_filter
from enkbs.assimilation.results.recording import Output
from enkbs.base.kinds import Kind
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions
from enkbs.errors import InputError, warn
from enkbs.fitting.mixture import estimate_with_draws
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.sources import Observations
from enkbs.noise.streams import Stream, key_from, open_stream
from enkbs.resuming.ends import read_end, with_end
from enkbs.resuming.joining import end_of, new_rows
from enkbs.resuming.tails import tail_of


@public
def smooth(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    inputs: Inputs = None,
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
    threads: int = defaults.THREADS,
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
        A path, a DataFrame or a Dataset, with a time and some of the model's columns.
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
        Cores to use. The result does not depend on it.
    progress
        Called now and then with the share that is done.
    **reading
        The options of `read_observations`.

    Returns
    -------
    xarray.Dataset
        `filter_mean`, `filter_std`, `smoother_mean` and `smoother_std` by (time, variable), with
        `log_likelihood` and the diagnostics. A grid adds its axes to those dimensions.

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
    require_counts(threads=threads)
    model = load_model(model)
    earlier = None if resume is None else read_end(resume)
    settings = settings_of(
        model,
        earlier,
        method=method,
        members=members,
        scheme=scheme,
        radius=radius,
        inflation=inflation,
        inflation_rate=inflation_rate,
        substeps=substeps,
    )
    problem, rows, last = problem_of(
        model,
        observations,
        reading,
        observe=observe,
        every=every,
        forecast=forecast,
        earlier=earlier,
        inputs=inputs,
    )
    lag = lag_of(lag, earlier, filter_only=filter_only, parameter_uncertainty=parameter_uncertainty)
    is_open = members is None and radius is None and not (lag or keep_members)
    settings = with_chosen_method(problem, settings, is_open, earlier)
    settings = with_chosen_ensemble(problem, settings, members, radius)
    levels = quantile_levels(quantiles)
    if by_members := bool(levels) and not is_linear(problem):
        if (
            parameter_uncertainty
            or method == "particles"
            or not takes_any_record(problem, settings)
        ):
            raise InputError(
                "Quantiles of a nonlinear model are those of its members. So they need the default "
                "method and scheme, and no parameter uncertainty."
            )
        settings = with_members_for_quantiles(problem, settings) if members is None else settings
    saved = max(last - (lag or 0), 0)
    output = Output(
        thin, keep_members or by_members, verify=True, predicting=True, end=saved, progress=progress
    )
    stream = open_stream(seed)
    if problem.past and seed != defaults.SEED:
        problem.past = problem.past._replace(key=int(key_from(stream.twin())))
    if parameter_uncertainty:
        result = estimate_with_draws(problem, settings, stream, output, rows, not filter_only)
    else:
        estimator = choose_to_smooth(problem, settings, stream, threads, lag, keep_members)
        result, filtered = estimate(estimator, output, rows, not filter_only)
        if past := filtered.end:
            end = end_of(problem, last, past, settings, observe, earlier)
            tail = tail_of(problem, saved, last, lag) if lag else None
            if past.state:
                past.state.update(problem.input_series.saved_at(problem.time[saved]))
            else:
                tail = tail_of(problem, 0, last, 0)
            result = with_end(result, end._replace(tail=tail))
    result = with_predicted_values(result, problem, thin, levels, by_members)
    if not keep_members:
        result = result.drop_dims("member", errors="ignore")
    if check and (doubt := second_opinion(problem, settings, stream.seed, not filter_only)):
        warn(doubt)
        result.attrs["doubt"] = doubt
    return dated(new_rows(result, earlier) if earlier else noted(result, problem))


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
    problem, rows, _ = problem_of(
        model, observations, reading, observe=observe, every=every, forecast=forecast, inputs=inputs
    )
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
