"""The functions that users call. Each takes a model and observations in any accepted form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import xarray as xr

from enkbs import defaults
from enkbs.arrays import Floats
from enkbs.assimilation import advice
from enkbs.assimilation.choice import choose
from enkbs.assimilation.plausibility import check_against_filter
from enkbs.assimilation.problem import Problem
from enkbs.assimilation.recording import Output
from enkbs.assimilation.results import estimate
from enkbs.causality.influence import choose_causes, influence
from enkbs.discovery.loop import Discovery, identified_model
from enkbs.errors import InputError, suggestion
from enkbs.io.extension import extended
from enkbs.io.model_files import load_model
from enkbs.io.observations import Observations, read_observations
from enkbs.models import simulation
from enkbs.models.model import Model
from enkbs.noise.streams import Stream, open_stream
from enkbs.settings import Reading, ReadingOptions, Search, Settings, checked

ModelLike: TypeAlias = Model | str | Path
Names: TypeAlias = Sequence[str] | None
Duration: TypeAlias = float | str | None
Progress: TypeAlias = Callable[[float], None] | None


def simulate(
    model: ModelLike,
    duration: float,
    dt: float,
    seed: int | Stream = defaults.SEED,
    *,
    inputs: Observations | None = None,
    substeps: int = 1,
    thin: int = defaults.THIN,
    increments: Floats | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> xr.Dataset:
    """Simulate one path from the model's initial mean, by the Euler-Maruyama method.

    Parameters
    ----------
    model
        A `Model`, the path of a model file, or the name of a built-in model.
    duration, dt
        The length of the path from t = 0, and the time between two of its rows.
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
    given = locals()
    system = load_model(model)
    options = _reading(given)
    if inputs is not None and not system.inputs:
        raise InputError("Inputs were given, but the model declares none under `inputs`.")
    table = None if inputs is None else read_observations(inputs, system, **options)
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
    return result


def smooth(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    forecast: Duration = None,
    every: Duration = None,
    filter_only: bool = False,
    members: int = defaults.MEMBERS,
    seed: int | Stream = defaults.SEED,
    method: str = defaults.METHOD,
    scheme: str = defaults.SCHEME,
    radius: float | None = None,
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
        A `Model`, the path of a model file, or the name of a built-in model.
    observations
        A path, a DataFrame or a Dataset, with a time and some of the model's columns.
    observe
        The columns to use; by default all. Other variables in the record are a truth to score.
    forecast
        How far to run on after the record, in model time or as text such as "12 months".
    every
        Also give results at every multiple of this time, between the record's own.
    filter_only
        Leave out the smoother.
    members
        The size of the ensemble.
    seed
        The same seed gives the same result.
    method
        "enkbs" for an ensemble; "exact" for a linear or conditionally Gaussian model.
    scheme
        "robust" takes any record. "paper" and "deterministic" are the paper's equations, for a
        complete and finely sampled path.
    radius
        Localize: covariances end at twice this distance. The model needs coordinates.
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
        `log_likelihood` and the diagnostics.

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
    >>> bool(result["smoother_rmse"] < result["filter_rmse"])
    True
    """
    run = _Run.of(locals())
    estimator = choose(run.problem, run.settings, open_stream(seed), threads=threads)
    output = Output(thin, keep_members, verify=True, progress=progress)
    return _dated(estimate(estimator, output, run.rows, smoothing=not filter_only).result)


def causal_influence(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    causes: Names = None,
    effects: Names = None,
    backward: bool = False,
    every: Duration = None,
    members: int = defaults.MEMBERS,
    seed: int | Stream = defaults.SEED,
    method: str = defaults.METHOD,
    scheme: str = defaults.SCHEME,
    radius: float | None = None,
    inflation: float = defaults.INFLATION,
    inflation_rate: float = defaults.INFLATION_RATE,
    substeps: int | None = None,
    thin: int = defaults.THIN,
    threads: int = defaults.THREADS,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> xr.Dataset:
    """Measure how strongly, and for how long, hidden variables drive observed ones.

    Assimilative causal inference (ACI) is what the effects' future tells of the causes at each
    time. The causal influence range (CIR) is how much of that future it takes.

    Parameters
    ----------
    causes
        Hidden variables; by default all that are not measured directly.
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
        `aci` and `cir` by time, `aci_noise_floor`, and all that `smooth` returns.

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
    run = _Run.of(locals())
    estimator = choose(run.problem, run.settings, open_stream(seed), threads=threads)
    output = Output(thin, verify=True, progress=progress)
    causes = choose_causes(estimator.layout.problem, causes)
    result, filtered = estimate(estimator, output.part(0, 0.2), run.rows)
    measures = influence(
        estimator, filtered, causes, backward=backward, output=output.part(0.2, 1), threads=threads
    )
    return _dated(result.assign(measures.data_vars).assign_attrs(measures.attrs))


def sample(
    model: ModelLike,
    observations: Observations,
    *,
    observe: Names = None,
    forecast: Duration = None,
    every: Duration = None,
    members: int = defaults.MEMBERS,
    seed: int | Stream = defaults.SEED,
    method: str = defaults.METHOD,
    scheme: str = defaults.SCHEME,
    radius: float | None = None,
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
    run = _Run.of(locals())
    stream = open_stream(seed)
    checker = choose(run.problem, run.settings, stream.twin())
    filtered = estimate(checker, Output(thin), run.rows, smoothing=False).result
    path = choose(run.problem, run.settings, stream).sample()[::thin]
    check_against_filter(filtered, "sample", path, None)
    coords = {**checker.layout.coordinates(thin), "variable": checker.layout.variables}
    return _dated(xr.Dataset({"state": (("time", "variable"), path)}, coords))


@dataclass(frozen=True)
class Discovered:
    """The identified model, which prints as its equations, and the history of the search."""

    model: Model
    history: xr.Dataset

    def __str__(self) -> str:
        return str(identified_model(self.model, self.history, digits=4))


def discover(
    model: ModelLike,
    observations: Observations,
    *,
    iterations: int = defaults.ITERATIONS,
    library: int | Sequence[str] | None = None,
    threshold: float | None = None,
    constraints: Sequence[str] | None = None,
    observe: Names = None,
    members: int = defaults.MEMBERS,
    seed: int | Stream = defaults.SEED,
    method: str = defaults.METHOD,
    scheme: str = "paper",
    radius: float | None = None,
    inflation: float = defaults.INFLATION,
    inflation_rate: float = defaults.INFLATION_RATE,
    substeps: int | None = None,
    threads: int = defaults.THREADS,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Discovered:
    """Identify the equations from the first guess `model`, whose `discovery` gives the defaults."""
    run = _Run.of(locals())
    problem = run.problem
    given = {"library": library, "threshold": threshold, "constraints": constraints}
    wanted = {**problem.model.discovery, **{k: v for k, v in given.items() if v is not None}}
    if "library" not in wanted:
        raise InputError(
            "Discovery needs a library. Add to the model file a section such as\n"
            "  discovery: {library: 2, threshold: 0.001, constraints: [energy]}"
        )
    if iterations < 1:
        raise InputError(f"iterations must be at least 1, not {iterations}.")
    search = checked(Search, wanted)
    discovery = Discovery(problem, search, run.settings, open_stream(seed), threads=threads)
    advice.check_steps(discovery.split)
    shown = slice(None, None, max(len(problem.time) // 2000, 1))
    history = discovery.run(iterations, sample_rows=shown, progress=progress)
    identified = identified_model(problem.model, history).with_discovery(search.model_dump())
    return Discovered(identified, history)


@dataclass(frozen=True)
class _Run:
    """What the arguments of a public function have in common."""

    problem: Problem
    settings: Settings
    rows: int  # of the record as it was given

    @staticmethod
    def of(given: dict[str, Any]) -> "_Run":
        reading = _reading(given)
        settings = checked(Settings, {name: given[name] for name in Settings.model_fields})
        model = load_model(given["model"])
        record = read_observations(given["observations"], model, **reading)
        longer = extended(record, model.time_unit, given.get("forecast"), given.get("every"))
        problem = Problem(model, longer, given["observe"], given.get("effects"))
        return _Run(problem, settings, record.sizes["time"])


def _reading(given: dict[str, Any]) -> dict[str, Any]:
    """The options for reading, among which any misspelt keyword has landed."""
    for name in given["reading"].keys() - Reading.model_fields.keys():
        known = [*given, *Reading.model_fields]
        raise InputError(f"{name}: unknown key. {suggestion(name, known)}")
    return given["reading"]


def _dated(result: xr.Dataset) -> xr.Dataset:
    """Give dates back as `time`, if that is how they came."""
    if "date" not in result.coords:
        return result
    coords = {
        "time": result["date"].values,
        "model_time": result["time"].variable.to_base_variable(),
    }
    return result.drop_vars("date").assign_coords(coords)
