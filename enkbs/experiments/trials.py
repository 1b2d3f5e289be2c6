"""Run one seed of an extended experiment. Each function yields a record for every run."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from pydantic import validate_call

from enkbs import defaults
from enkbs.api.discovery import discover
from enkbs.api.estimation import smooth
from enkbs.api.graphs import causal_graph
from enkbs.assimilation.choice import choose
from enkbs.assimilation.continuous.exact.estimator import Exact
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results import measures
from enkbs.assimilation.results.recording import Output, joined, overall_rmse
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.settings import Settings
from enkbs.causality.influence import influence
from enkbs.errors import DivergenceError, EnkbsWarning, ignoring
from enkbs.experiments import constructed, coverage, field_records, fields, recovery, twins
from enkbs.experiments.ablations import ABLATIONS
from enkbs.experiments.graph_records import independent
from enkbs.experiments.trial_specs import Trial
from enkbs.models.simulation import simulate
from enkbs.noise.streams import NumpyStream
from enkbs.paper import config, learning, tables, truths
from enkbs.paper import runs as paper_runs
from enkbs.paper.specs import Learning, Run, Truth

Records = Iterator[tuple[str, int, dict[str, Any]]]  # label, members, what was measured


def run_trial(trial: Trial, threads: int) -> xr.Dataset:
    experiment = validate_call(_KINDS[trial.kind])  # its annotations parse the arguments from JSON
    arguments = trial.model_extra or {}
    with ignoring(EnkbsWarning):  # some runs are meant to fail
        records = [
            xr.Dataset({"label": label, "members": members, "seed": trial.seed, **measured})
            for label, members, measured in experiment(trial.seed, threads, **arguments)
        ]
    return xr.concat(records, "run", data_vars="all").assign_attrs(seed=trial.seed)


def _ring(seed: int, threads: int, truth: Truth, runs: list[tuple[str, Run]]) -> Records:
    reference = truths.truth(truth)
    for label, run in runs:
        settings = run.settings
        estimator = paper_runs.estimator(run, reference, threads)
        if label.startswith("without "):
            assert isinstance(estimator, Robust)
            estimator.plan = ABLATIONS[label](estimator.plan)
        hidden = estimator.layout.variables
        refused = settings.radius is None and settings.members <= len(hidden)
        if refused:
            error = overall_rmse(estimator.filter(paper_runs.output(run)).estimates, "filter")
            errors = {"filter_rmse": error, "smoother_rmse": np.nan}
        else:
            errors = measures.errors(run_both(estimator, paper_runs.output(run)))
        context = {
            "radius": settings.radius or np.nan,
            "inflation": settings.inflation,
            "smoother_refused": refused,
            "truth_std": float(estimator.layout.problem.columns(hidden).std()),
        }
        yield label, settings.members, errors | context


def _dyad(seed: int, threads: int, truth: Truth, runs: list[tuple[str, Run]], thin: int) -> Records:
    reference = truths.truth(truth)
    output = Output(thin=thin)
    for label, run in runs:
        estimator = paper_runs.estimator(run, reference, threads)
        filtered = estimator.filter(output)
        estimates = joined(filtered.estimates, estimator.smooth(filtered, output))
        found = influence(estimator, filtered, backward=True, output=output, threads=threads)
        series = {name: found[name] for name in ("aci", "cir", "backward_cir")}
        yield label, run.settings.members, measures.errors(estimates) | series


def _discovery(seed: int, threads: int, truth: Truth, runs: list[tuple[str, Learning]]) -> Records:
    reference = truths.truth(truth)
    model = truths.build_model(truth.system)
    for label, run in runs:
        search = learning.discovery(run, reference, threads)
        measured = {"settled": np.nan, "largest_error": np.nan}
        try:
            history = search.run(run.updates, sample_rows=slice(1))
        except DivergenceError:
            yield label, search.settings.members, measured
            continue
        true = tables.true_coefficients(model, history)
        found = history["coefficients"]
        is_wrong_term = ((found != 0) != (true != 0)) & ~history["constant"]
        wrong = is_wrong_term.any(["equation", "term"]).values
        measured["largest_error"] = float(abs(found[-1] - true).max())
        if not wrong[-1]:  # the iteration from which the structure stays the true one
            measured["settled"] = float(np.flatnonzero(wrong).max(initial=-1) + 1)
        yield label, search.settings.members, measured


def linear_errors(problem: Problem, settings: Settings, seed: int, thin: int) -> dict[str, float]:
    """Return the RMS errors of the smoother's mean and covariance, in units of the exact spread."""
    reference = Exact(problem, settings, NumpyStream())
    exact, _ = reference.smoothed(reference.filter(Output()))
    output = Output(thin=thin, keep_members=True)
    estimator = choose(problem, settings, NumpyStream(seed))
    members = run_both(estimator, output)["smoother_members"].values
    mean = exact.mean[:: output.thin]
    covariance = exact.covariance[:: output.thin]
    scale = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    mean_error = (members.mean(axis=2) - mean) / scale
    covariances = [np.cov(one) for one in members]
    spread_error = (covariances - covariance) / (scale[:, None] * scale[..., None])
    return {
        "mean_error": float(np.sqrt(np.mean(mean_error**2))),
        "covariance_error": float(np.sqrt(np.mean(spread_error**2))),
    }


def _linear(seed: int, threads: int, span: config.Linear, members: list[int]) -> Records:
    model = constructed.time_varying_linear()
    problem = Problem(model, simulate(model, span.duration, span.dt, seed), ["p", "q"])
    for scheme in ("paper", "deterministic"):  # the robust scheme has no sampling error here
        for size in members:
            settings = Settings.model_validate({"members": size, "scheme": scheme})
            yield scheme, size, linear_errors(problem, settings, (seed + size) % 2**32, span.thin)


def _links(seed: int, threads: int, span: config.Links, members: list[int]) -> Records:
    for label, (build, observed, cause, effect, exists) in constructed.LINKS.items():
        path = simulate(build(), span.duration, span.dt, seed)
        problem = Problem(build(), path, observed, [effect])
        for size in (0, *members):  # 0 is the exact smoother
            stream = NumpyStream((seed + size) % 2**32)
            settings = Settings(members=size, scheme="paper") if size else Settings(method="exact")
            estimator = choose(problem, settings, stream, published=True)
            found = influence(estimator, estimator.filter(Output()), [cause], threads=threads)
            measured = {"aci_mean": found["aci"].mean(), "noise_floor": found["aci_noise_floor"]}
            yield label, size, {"direct_link": exists, **measured}


def _twins(seed: int, threads: int, setup: config.Twins) -> Records:
    for name, twin in setup:
        model, record = twins.set_up(name, twin, seed)
        for members, inflation in (
            (twin.members, twin.inflation),
            (twin.members, defaults.INFLATION),
            (defaults.MEMBERS, defaults.INFLATION),
        ):
            options: dict[str, Any] = {"members": members, "inflation": inflation}
            result = smooth(model, record, seed=seed, **options)
            scores = twins.score(result, twin.score_from)
            yield name, members, {"inflation": float(inflation), **scores}


def _coverage(seed: int, threads: int, spans: config.Coverages) -> Records:
    stream = NumpyStream(seed)
    for name, span in spans:
        for _ in range(span.records):
            for measured in coverage.fit_one_record(name, span, stream):
                yield name, 0, measured


def _chaos(
    seed: int, threads: int, records: list[config.NoisyRecord], step: float, spin_up: int
) -> Records:
    for setup in records:
        guess, record = recovery.noisy_lorenz63(setup, step, spin_up, seed)
        found = discover(guess, record, library=2, seed=seed)
        sampling = f"{setup.points} points, {setup.dt:g} apart, error {setup.error_share:.0%}"
        yield f"Lorenz-63: {sampling}", 0, recovery.judge(found, constructed.lorenz63())


def _waves(
    seed: int, threads: int, truth: Truth, every: int, substeps: int, run: Learning
) -> Records:
    record = truths.truth(truth).isel(time=slice(None, None, every))
    problem = paper_runs.problem(run, record)
    search = run.search.model_copy(update={"select": "likelihood"}).written()
    true, observed = truths.build_model(truth.system), problem.roles.observed
    found = discover(problem.model, record, observe=observed, seed=seed, **search)
    yield "Lorenz-84, x hidden", 0, recovery.judge(found, true)

    # The paper's truth has the bias of Euler's steps, and does not start where the guess says.
    start = dict(zip(true.variables, record["state"].values[0], strict=True))
    guess = problem.model
    start |= {name: guess.initial_mean[guess.rows([name])[0]] for name in problem.roles.hidden}
    dt = truth.dt * every
    finer = simulate(true.with_initial(start), truth.duration, dt, seed, substeps=every * substeps)
    found = discover(guess, finer, observe=observed, seed=seed, **search)
    label = "Lorenz-84, x hidden, a finer truth that starts as guessed"
    yield label, 0, recovery.judge(found, true)


def _fields(seed: int, threads: int, setup: config.FieldRecords) -> Records:
    for name, record in setup:
        yield name, 0, fields.recover(field_records.CASES[name](record, seed), seed)


def _plane(seed: int, threads: int, setup: config.Plane) -> Records:
    for name in fields.EQUATIONS:
        yield name, 0, fields.smooth_plane(setup, name, seed)


def _unlinked(seed: int, threads: int, setup: config.Unlinked) -> Records:
    generator = np.random.default_rng(seed)
    for number in range(setup.records):
        size = setup.sizes[number % len(setup.sizes)]
        history = causal_graph(independent(size, setup.rows, generator).record).history
        found = {"any_link": history["present"].any(), "doubted": "doubt" in history.attrs}
        yield f"{size} series", 0, found | {"under_5_percent": history["p_value"].min() < 0.05}


_KINDS: dict[str, Callable[..., Records]] = {
    "ring": _ring,
    "dyad": _dyad,
    "discovery": _discovery,
    "linear": _linear,
    "links": _links,
    "twins": _twins,
    "coverage": _coverage,
    "chaos": _chaos,
    "waves": _waves,
    "fields": _fields,
    "plane": _plane,
    "unlinked": _unlinked,
}
