"""The functions that users call. Each takes a model and observations in any accepted form."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from enkbs import defaults
from enkbs.arguments import (
    Duration,
    Inputs,
    Names,
    Progress,
    Radius,
    Records,
    cycles_of,
    dated,
    effort_of,
    input_records,
    lag_of,
    noted,
    problem_of,
    problems_of,
    problems_of_series,
    problems_to_discover,
    quantile_levels,
    require_counts,
    require_known_keywords,
    settings_of,
    with_chosen_ensemble,
    with_chosen_method,
)
from enkbs.assimilation.choice import choose, choose_to_smooth, takes_any_record
from enkbs.assimilation.particles.check import second_opinion
from enkbs.assimilation.plan.ensemble_size import with_members_for_quantiles
from enkbs.assimilation.problem.linearity import is_linear
from enkbs.assimilation.results.estimates import estimate
from enkbs.assimilation.results.forecast_columns import with_predicted_values
from enkbs.assimilation.results.plausibility import check_against_filter
from enkbs.assimilation.results.recording import Output
from enkbs.base.arrays import Floats
from enkbs.base.kinds import Kind
from enkbs.base.options import option
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions, Search, Settings, checked
from enkbs.causality.question import pose
from enkbs.causality.tracing import Tracing, trace
from enkbs.discovery.discovered import Discovered, by_entropy, by_likelihood
from enkbs.discovery.library import Terms
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.fitted import Fitted, fit_model
from enkbs.fitting.mixture import estimate_with_draws
from enkbs.graph.graph import Graph, find_graph
from enkbs.io.merging import merged, readings_of
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.observations import read_observations
from enkbs.io.sources import Observations, listed_sources
from enkbs.io.times.origin import with_dates
from enkbs.models import simulation
from enkbs.models.model import Model
from enkbs.noise.streams import Stream, key_from, open_stream
from enkbs.resuming.ends import read_end, with_end
from enkbs.resuming.joining import end_of, new_rows
from enkbs.resuming.tails import tail_of
from enkbs.verification.verified import Verified
from enkbs.verifying import Trial, named_models, run_trial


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
    threads: int = defaults.THREADS,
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
    require_counts(threads=threads)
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
        model, observations, reading, observe=observe, every=every, inputs=inputs
    )
    how = Tracing(
        settings=settings,
        with_chosen_ensemble=partial(
            with_chosen_ensemble, settings=settings, members=members, radius=radius
        ),
        stream=open_stream(seed),
        output=Output(thin, verify=True, progress=progress),
        rows=rows,
        backward=backward,
        threads=threads,
    )
    return dated(noted(trace(problem, pose(problem, causes, effects), how), problem))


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


@public
def fit(
    model: ModelLike,
    observations: Records,
    *,
    observe: Names = None,
    inputs: Inputs = None,
    run_column: str | None = None,
    iterations: int = defaults.MOST_ITERATIONS,
    method: str = defaults.METHOD,
    check: bool = True,
    members: int | None = None,
    radius: Radius = None,
    seed: int | Stream = defaults.SEED,
    substeps: int | None = None,
    threads: int = defaults.THREADS,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Fitted:
    """Estimate a model's unknown parameters by maximum likelihood, with error bars.

    A parameter is unknown if it is written as `{"guess": 1, "min": 0}`.

    Parameters
    ----------
    observations
        A record as for `smooth`, or a list of records of one system.
    run_column
        The column that tells several records in one table apart.
    iterations
        The most that the search may take.
    method
        "enkbs", or "particles" for a model of a few variables that is far from Gaussian.
    members
        The size of the ensemble. Unless it is localized, it has at least four times the variables.
    model, observe, check, radius, seed, substeps, threads, progress, **reading
        As for `smooth`.

    Returns
    -------
    Fitted
        With `.model`, `.table`, `.log_likelihood`, `.aic`, `.converged` and `.history`.

    Raises
    ------
    InputError
        If nothing is unknown, or the model, a record or an option cannot be used.
    DivergenceError
        If the filter cannot be run anywhere near the guess.

    Examples
    --------
    >>> path = enkbs.simulate("dyad", duration=50, dt=0.02, substeps=20, seed=1)
    >>> unsure = enkbs.dyad(c={"guess": 1, "min": 0})
    >>> fitted = enkbs.fit(unsure, path, observe=["u"])
    >>> fitted.converged, list(fitted.table.loc["c"].index)
    (True, ['estimate', 'std_error', 'lower', 'upper'])
    """
    require_known_keywords(fit, reading)
    effort = effort_of(
        members=members,
        radius=radius,
        substeps=substeps,
        seed=seed,
        iterations=iterations,
        threads=threads,
        progress=progress,
    )
    problems = problems_of(
        model, observations, reading, observe=observe, run_column=run_column, inputs=inputs
    )
    fitted = fit_model(problems, effort, method, check)
    return replace(fitted, history=noted(fitted.history, *problems))


@public
def verify(
    model: ModelLike,
    observations: Observations,
    *,
    lead: Duration | Sequence[float | str] = None,
    from_: float | str | date | None = None,
    withhold: int | Observations | None = None,
    against: ModelLike | Sequence[ModelLike] | Mapping[str, ModelLike] = (),
    observe: Names = None,
    inputs: Inputs = None,
    members: int | None = None,
    radius: Radius = None,
    seed: int | Stream = defaults.SEED,
    substeps: int | None = None,
    threads: int = defaults.THREADS,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Verified:
    """Score a model on values that it has not seen, beside simple rivals.

    Parameters
    ----------
    lead
        How far ahead to forecast each observed column from every time, in model time or as text
        such as "3 months". It may be a list. By default it is the record's usual interval.
    from_
        Score only the forecasts that are issued from this time or date on. Any unknown parameters
        are first fitted to the record before it.
    withhold
        Score the smoother instead. With a number n, each n-th of the sites is left out in turn, or
        without a grid each n-th of the record. A further record is scored as it is.
    against
        Further models to score on the same values: one, a list, or a mapping by name.
    model, observations, observe, inputs, members, radius, seed, substeps, threads, progress
        As for `smooth`.
    **reading
        The options of `read_observations`.

    Returns
    -------
    Verified
        With `.table`, `.model` and `.history`. It prints as a summary in words.

    Raises
    ------
    InputError, DivergenceError
        As `smooth` does.

    Examples
    --------
    >>> path = enkbs.simulate("linear", duration=100, dt=0.5, substeps=50)
    >>> enkbs.verify("linear", path, lead=[0.5, 2]).table["method"].unique().tolist()
    ['model', 'persistence', 'climatology']
    """
    require_known_keywords(verify, reading)
    effort = effort_of(
        members=members,
        radius=radius,
        substeps=substeps,
        seed=seed,
        iterations=defaults.MOST_ITERATIONS,
        threads=threads,
        progress=progress,
    )
    trial = Trial(observations, reading, inputs, observe, members, radius, effort)
    return run_trial(trial, named_models(model, against), lead, from_, withhold)


@public
def discover(
    model: ModelLike | Records | None,
    observations: Records | None = None,
    *,
    library: Terms | Mapping[str, Terms] | None = None,
    add: Terms | Mapping[str, Terms] | None = None,
    constraints: Sequence[str] | None = None,
    select: str | None = None,
    threshold: float | None = None,
    observe: Names = None,
    inputs: Inputs = None,
    run_column: str | None = None,
    iterations: int | None = None,
    members: int | None = None,
    seed: int | Stream = defaults.SEED,
    method: str = defaults.METHOD,
    scheme: str | None = None,
    radius: Radius = None,
    inflation: float = defaults.INFLATION,
    inflation_rate: float = defaults.INFLATION_RATE,
    substeps: int | None = None,
    threads: int = defaults.THREADS,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Discovered:
    """Find which terms of a library a system's equations have, and their coefficients.

    Parameters
    ----------
    model
        A first guess. Its `discovery` section gives the defaults of the next five. It may be left
        out, as in `discover(records, library=3)`. Every series then gets an unknown process noise
        and an unknown observation error.
    library
        The candidate terms, or a degree for all monomials up to it; for all equations, or as a
        mapping by equation. They replace the model's equations.
    add
        The same, but the model's equations, drift function or step stay, and gain terms.
    constraints
        "energy", and linear equations or inequalities in the coefficients, such as "x:y <= 0".
    select
        "likelihood" takes any record, and gives error bars. "entropy" is the paper's method. It is
        the default if a threshold is given, or any of the options that only it has.
    threshold
        The least causation entropy of a term that is kept.
    iterations
        How many "entropy" makes, and the most that "likelihood" may take.
    observations, run_column, members, radius
        As for `fit`.
    method, scheme, inflation, inflation_rate
        For "entropy" only, whose scheme is "paper" by default.
    observe, seed, substeps, threads, progress, **reading
        As for `smooth`.

    Returns
    -------
    Discovered
        With `.model` and `.history`. It prints as its equations.

    Raises
    ------
    InputError, DivergenceError
        As `fit` does.

    Examples
    --------
    >>> path = enkbs.simulate("linear", duration=300, dt=0.1, substeps=20)
    >>> guess = enkbs.Model.from_equations({"x1": 0, "x2": 0}, noise=1)
    >>> found = enkbs.discover(guess, path, library=1)
    >>> found.history["selected"][-1].values.astype(int).tolist()  # of 1, x1 and x2
    [[0, 1, 0], [0, 1, 1]]
    """
    require_known_keywords(discover, reading)
    problems = problems_to_discover(model, observations, reading, observe, run_column, inputs)
    given: dict[str, Any] = {"threshold": threshold, "constraints": constraints, "select": select}
    given |= {"library": library, "add": add}
    asked = {name: value for name, value in given.items() if value is not None}
    replaced = ("library", "add") if asked.keys() & {"library", "add"} else ()
    wanted = {k: one for k, one in problems[0].model.discovery.items() if k not in replaced} | asked
    if problems[0].model.step and "add" not in wanted:
        raise InputError(
            "Discovery cannot replace a step function. Use `add` to find what it lacks."
        )
    if problems[0].model.scalars:
        raise InputError("Discovery cannot take `scalars`. Write each as an unknown parameter.")
    if not wanted.keys() & {"library", "add"}:
        raise InputError(
            f"Discovery needs a library. Give {option('library', 2)}, or add to the model file a "
            "section such as\n  discovery: {library: 2, constraints: [energy]}"
        )
    search = checked(Search, wanted)
    settings = settings_of(
        problems[0].model,
        method=method,
        members=members,
        scheme=scheme or "paper",
        radius=radius,
        inflation=inflation,
        inflation_rate=inflation_rate,
        substeps=substeps,
    )
    usual = Settings(
        members=settings.members, scheme=(scheme and defaults.SCHEME) or "paper", substeps=substeps
    )
    entropy_only = [name for name, value in settings if value != getattr(usual, name)]
    refused = [name for name in entropy_only if name != "radius"]
    implying = refused if problems[0].model.grid else entropy_only
    implied = "entropy" if search.threshold is not None or implying else "likelihood"
    entropy = (search.select or implied) == "entropy"
    if refused and not entropy:
        raise InputError(f"{listing(refused)} is for `select: entropy` only; leave it out.")
    if entropy and problems[0].model.grid:
        raise InputError("On a grid, terms are chosen by likelihood. Leave out entropy's options.")
    if iterations is None:
        iterations = defaults.ITERATIONS if entropy else defaults.MOST_ITERATIONS
    effort = effort_of(
        members=members,
        radius=radius,
        substeps=substeps,
        seed=seed,
        iterations=iterations,
        threads=threads,
        progress=progress,
    )
    if entropy:
        found = by_entropy(problems, search, settings, effort)
    else:
        found = by_likelihood(problems, search, effort)
    return replace(found, history=noted(found.history, *problems))


@public
def causal_graph(
    observations: Records,
    model: ModelLike | None = None,
    *,
    level: float = defaults.LEVEL,
    season: Duration | Sequence[float | str] = None,
    trend: bool = False,
    observe: Names = None,
    inputs: Inputs = None,
    run_column: str | None = None,
    seed: int | Stream = defaults.SEED,
    threads: int = defaults.THREADS,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Graph:
    """Find what drives what: for each ordered pair, whether, how strongly, when and for how long.

    Parameters
    ----------
    observations
        A record as for `smooth`, or a list of records of one system.
    model
        Equations or a library, which may have hidden variables and inputs. Without one, every
        numeric column is a variable with an unknown noise and error, and the terms are linear or
        quadratic.
    level
        The chance that any link that is reported is false.
    season
        The period of a cycle that drives the series from outside, such as "1 year"; or several.
    trend
        Allow each series a trend of its own.
    observe
        The columns to use; by default all.
    run_column, seed, threads, progress, **reading
        As for `fit`.

    Returns
    -------
    Graph
        With `.table`, `.model` and `.history`. It prints as its links.

    Raises
    ------
    InputError, DivergenceError
        As `fit` does.

    Examples
    --------
    >>> path = enkbs.simulate("linear", duration=150, dt=0.5, substeps=50)
    >>> table = enkbs.causal_graph(path).table
    >>> table.loc[table["present"], ["cause", "effect"]].values.tolist()
    [['x1', 'x2']]
    """
    require_known_keywords(causal_graph, reading)
    if model is None and inputs is not None:
        raise InputError("Inputs need a model that declares them.")
    if model is None:
        problems = problems_of_series(observations, reading, observe=observe, run_column=run_column)
    else:
        problems = problems_of(
            model, observations, reading, observe=observe, run_column=run_column, inputs=inputs
        )
    effort = effort_of(
        members=None,
        radius=None,
        substeps=None,
        seed=seed,
        iterations=defaults.MOST_ITERATIONS,
        threads=threads,
        progress=progress,
    )
    cycles = cycles_of(season, trend, problems[0].model)
    found = find_graph(problems, model is None, cycles, level, effort)
    return replace(found, history=dated(found.history))
