"""Run one seed of an extended experiment. Each function gives a record for every run."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from enkbs import defaults
from enkbs.api import causal_graph, discover, smooth
from enkbs.assimilation.choice import choose
from enkbs.assimilation.continuous.exact.estimator import Exact
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output, joined, overall_rmse
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.settings import Settings
from enkbs.causality.influence import influence
from enkbs.errors import DivergenceError, EnkbsWarning, ignoring
from enkbs.experiments import constructed, coverage, field_records, fields, recovery, twins
from enkbs.experiments.ablations import ABLATIONS
from enkbs.experiments.graph_records import independent
from enkbs.experiments.trial_specs import (
    ChaosTrial,
    CoverageTrial,
    DiscoveryTrial,
    DyadTrial,
    FieldsTrial,
    LinearTrial,
    LinksTrial,
    PlaneTrial,
    RingTrial,
    Trial,
    TwinsTrial,
    UnlinkedTrial,
    WavesTrial,
)
from enkbs.models.simulation import simulate
from enkbs.noise.streams import NumpyStream
from enkbs.paper import learning, runs, tables
from enkbs.paper.truths import build_model, truth

Records = Iterator[tuple[str, int, dict[str, Any]]]  # label, members, what was measured


def run_trial(trial: Trial, threads: int) -> xr.Dataset:
    with ignoring(EnkbsWarning):  # failing is the point
        records = [
            xr.Dataset({"label": label, "members": members, "seed": trial.seed, **measured})
            for label, members, measured in _KINDS[trial.kind](trial, threads)
        ]
    return xr.concat(records, "run", data_vars="all").assign_attrs(seed=trial.seed)


def _ring(trial: RingTrial, threads: int) -> Records:
    reference = truth(trial.truth)
    for label, run in trial.runs:
        settings = run.settings
        estimator = runs.estimator(run, reference, threads)
        if label.startswith("without "):
            assert isinstance(estimator, Robust)
            estimator.plan = ABLATIONS[label](estimator.plan)
        hidden = estimator.layout.variables
        refused = settings.radius is None and settings.members <= len(hidden)
        if refused:
            error = overall_rmse(estimator.filter(runs.output(run)).estimates, "filter")
            errors = {"filter_rmse": error, "smoother_rmse": np.nan}
        else:
            errors = tables.errors(run_both(estimator, runs.output(run)))
        context = {
            "radius": settings.radius or np.nan,
            "inflation": settings.inflation,
            "smoother_refused": refused,
            "truth_std": float(estimator.layout.problem.columns(hidden).std()),
        }
        yield label, settings.members, errors | context


def _dyad(trial: DyadTrial, threads: int) -> Records:
    reference = truth(trial.truth)
    output = Output(thin=trial.thin)
    for label, run in trial.runs:
        estimator = runs.estimator(run, reference, threads)
        filtered = estimator.filter(output)
        estimates = joined(filtered.estimates, estimator.smooth(filtered, output))
        found = influence(estimator, filtered, backward=True, output=output, threads=threads)
        series = {name: found[name] for name in ("aci", "cir", "backward_cir")}
        yield label, run.settings.members, tables.errors(estimates) | series


def _discovery(trial: DiscoveryTrial, threads: int) -> Records:
    reference = truth(trial.truth)
    model = build_model(trial.truth.system)
    for label, run in trial.runs:
        search = learning.discovery(run, reference, threads)
        measured = {"settled": np.nan, "largest_error": np.nan}
        try:
            history = search.run(run.updates, sample_rows=slice(1))
        except DivergenceError:
            yield label, search.settings.members, measured
            continue
        true = tables.true_coefficients(model, history)
        found = history["coefficients"]
        wrong = (
            (((found != 0) != (true != 0)) & ~history["constant"]).any(["equation", "term"]).values
        )
        measured["largest_error"] = float(abs(found[-1] - true).max())
        if not wrong[-1]:  # the iteration from which the structure stays the true one
            measured["settled"] = float(np.flatnonzero(wrong).max(initial=-1) + 1)
        yield label, search.settings.members, measured


def linear_errors(problem: Problem, settings: Settings, seed: int, thin: int) -> dict[str, float]:
    """RMS errors of the smoother's mean and covariance, in units of the exact spread."""
    reference = Exact(problem, settings, NumpyStream())
    exact, _ = reference.smoothed(reference.filter(Output()))
    output = Output(thin=thin, keep_members=True)
    estimator = choose(problem, settings, NumpyStream(seed))
    members = run_both(estimator, output)["smoother_members"].values
    mean = exact.mean[:: output.thin]
    covariance = exact.covariance[:: output.thin]
    scale = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    mean_error = (members.mean(axis=2) - mean) / scale
    spread_error = ([np.cov(one) for one in members] - covariance) / (
        scale[:, None] * scale[..., None]
    )
    return {
        "mean_error": float(np.sqrt(np.mean(mean_error**2))),
        "covariance_error": float(np.sqrt(np.mean(spread_error**2))),
    }


def _linear(trial: LinearTrial, threads: int) -> Records:
    model = constructed.time_varying_linear()
    span = trial.span
    problem = Problem(model, simulate(model, span.duration, span.dt, trial.seed), ["p", "q"])
    for scheme in ("paper", "deterministic"):  # the robust scheme has no sampling error here
        for members in trial.members:
            settings = Settings.model_validate({"members": members, "scheme": scheme})
            seed = (trial.seed + members) % 2**32
            yield scheme, members, linear_errors(problem, settings, seed, span.thin)


def _links(trial: LinksTrial, threads: int) -> Records:
    for label, (build, observed, cause, effect, exists) in constructed.LINKS.items():
        path = simulate(build(), trial.span.duration, trial.span.dt, trial.seed)
        problem = Problem(build(), path, observed, [effect])
        for members in (0, *trial.members):  # 0 is the exact smoother
            stream = NumpyStream((trial.seed + members) % 2**32)
            settings = (
                Settings(members=members, scheme="paper") if members else Settings(method="exact")
            )
            estimator = choose(problem, settings, stream, published=True)
            found = influence(estimator, estimator.filter(Output()), [cause], threads=threads)
            measured = {"aci_mean": found["aci"].mean(), "noise_floor": found["aci_noise_floor"]}
            yield label, members, {"direct_link": exists, **measured}


def _twins(trial: TwinsTrial, threads: int) -> Records:
    for name, twin in trial.twins:
        model, record = twins.set_up(name, twin, trial.seed)
        for members, inflation in (
            (twin.members, twin.inflation),
            (twin.members, defaults.INFLATION),
            (defaults.MEMBERS, defaults.INFLATION),
        ):
            options: dict[str, Any] = {"members": members, "inflation": inflation}
            result = smooth(model, record, seed=trial.seed, **options)
            yield (
                name,
                members,
                {"inflation": float(inflation), **twins.score(result, twin.score_from)},
            )


def _coverage(trial: CoverageTrial, threads: int) -> Records:
    stream = NumpyStream(trial.seed)
    for name, span in trial.spans:
        for _ in range(span.records):
            for measured in coverage.fit_one_record(name, span, stream):
                yield name, 0, measured


def _chaos(trial: ChaosTrial, threads: int) -> Records:
    for setup in trial.records:
        guess, record = recovery.noisy_lorenz63(setup, trial.step, trial.spin_up, trial.seed)
        found = discover(guess, record, library=2, seed=trial.seed)
        label = (
            f"Lorenz-63: {setup.points} points, {setup.dt:g} apart, error {setup.error_share:.0%}"
        )
        yield label, 0, recovery.judge(found, constructed.lorenz63())


def _waves(trial: WavesTrial, threads: int) -> Records:
    record = truth(trial.truth).isel(time=slice(None, None, trial.every))
    problem = runs.problem(trial.run, record)
    search = trial.run.search.model_copy(update={"select": "likelihood"}).written()
    true, observed = build_model(trial.truth.system), problem.roles.observed
    found = discover(problem.model, record, observe=observed, seed=trial.seed, **search)
    yield "Lorenz-84, x hidden", 0, recovery.judge(found, true)

    # The paper's truth has the bias of Euler's steps, and does not start where the guess says.
    start = dict(zip(true.variables, record["state"].values[0], strict=True))
    guess = problem.model
    start |= {name: guess.initial_mean[guess.rows([name])[0]] for name in problem.roles.hidden}
    dt, substeps = trial.truth.dt * trial.every, trial.every * trial.substeps
    finer = simulate(
        true.with_initial(start), trial.truth.duration, dt, trial.seed, substeps=substeps
    )
    found = discover(guess, finer, observe=observed, seed=trial.seed, **search)
    yield (
        "Lorenz-84, x hidden, a finer truth that starts as guessed",
        0,
        recovery.judge(found, true),
    )


def _fields(trial: FieldsTrial, threads: int) -> Records:
    for name, setup in trial.records:
        yield name, 0, fields.recover(field_records.CASES[name](setup, trial.seed), trial.seed)


def _plane(trial: PlaneTrial, threads: int) -> Records:
    for name in fields.EQUATIONS:
        yield name, 0, fields.smooth_plane(trial.setup, name, trial.seed)


def _unlinked(trial: UnlinkedTrial, threads: int) -> Records:
    setup, generator = trial.setup, np.random.default_rng(trial.seed)
    for number in range(setup.records):
        size = setup.sizes[number % len(setup.sizes)]
        history = causal_graph(independent(size, setup.rows, generator).record).history
        found = {"any_link": history["present"].any(), "doubted": "doubt" in history.attrs}
        yield f"{size} series", 0, found | {"under_5_percent": history["p_value"].min() < 0.05}


_KINDS: dict[str, Callable[[Any, int], Records]] = {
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
