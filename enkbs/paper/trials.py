"""Run one seed of an extended experiment. Each function gives a record for every run."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from enkbs import defaults
from enkbs.api import discover, fit, smooth
from enkbs.assimilation.choice import choose
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.exact.estimator import Exact
from enkbs.assimilation.problem import Problem
from enkbs.assimilation.recording import Output, overall_rmse
from enkbs.causality.influence import influence
from enkbs.discovery.by_entropy import Discovery
from enkbs.errors import DivergenceError, EnkbsWarning
from enkbs.models.simulation import simulate
from enkbs.noise.streams import NumpyStream
from enkbs.paper import constructed, recovery, runs, tables, twins
from enkbs.paper.config import Coverage, NoisyRecord, Twin
from enkbs.paper.specs import Spec
from enkbs.paper.truths import build_model, truth
from enkbs.settings import Search, Settings

Records = Iterator[tuple[str, int, dict[str, Any]]]  # label, members, what was measured


def run_trial(spec: Spec, threads: int) -> xr.Dataset:
    kinds = {"lorenz96": _lorenz96, "dyad": _dyad, "discovery": _discovery}
    kinds |= {"linear": _linear, "links": _links, "twins": _twins}
    kinds |= {"coverage": _coverage, "chaos": _chaos, "waves": _waves}
    with warnings.catch_warnings(action="ignore", category=EnkbsWarning):  # failing is the point
        records = [
            xr.Dataset({"label": label, "members": members, "seed": spec["seed"], **measured})
            for label, members, measured in kinds[spec["kind"]](spec, threads)
        ]
    return xr.concat(records, "run", data_vars="all").assign_attrs(seed=spec["seed"])


def _lorenz96(spec: Spec, threads: int) -> Records:
    reference = truth(spec["truth"])
    for label, run in spec["runs"]:
        estimator = runs.estimator(run, reference, threads)
        output = Output(**run["output"])
        settings = Settings(**run["settings"])
        if settings.radius is None and settings.members <= len(estimator.layout.variables):
            error = overall_rmse(estimator.filter(output).estimates, "filter")
            yield label, settings.members, {"filter_rmse": error, "smoother_rmse": np.nan}
        else:
            yield label, settings.members, tables.errors(run_both(estimator, output))


def _dyad(spec: Spec, threads: int) -> Records:
    reference = truth(spec["truth"])
    output = Output(thin=10)
    for label, run in spec["runs"]:
        estimator = runs.estimator(run, reference, threads)
        filtered = estimator.filter(output)
        estimates = filtered.estimates.assign(estimator.smooth(filtered, output).data_vars)
        found = influence(estimator, filtered, backward=True, output=output, threads=threads)
        series = {name: found[name] for name in ("aci", "cir", "backward_cir")}
        yield label, run["settings"]["members"], tables.errors(estimates) | series


def _discovery(spec: Spec, threads: int) -> Records:
    reference, model = truth(spec["truth"]), build_model(spec["truth"]["model"])
    for label, run in spec["runs"]:
        search = Discovery(
            runs.problem(run, reference), Search(**run["search"]), *runs.draws(run), threads
        )
        measured = {"settled": np.nan, "largest_error": np.nan}
        try:
            history = search.run(run["updates"], sample_rows=slice(1))
        except DivergenceError:
            yield label, search.settings.members, measured
            continue
        true, found = tables.true_coefficients(model, history), history["coefficients"]
        wrong = (
            (((found != 0) != (true != 0)) & ~history["constant"]).any(["equation", "term"]).values
        )
        measured["largest_error"] = float(abs(found[-1] - true).max())
        if not wrong[-1]:  # the iteration from which the structure stays the true one
            measured["settled"] = float(np.flatnonzero(wrong).max(initial=-1) + 1)
        yield label, search.settings.members, measured


def linear_errors(problem: Problem, settings: Settings, seed: int) -> dict[str, float]:
    """RMS errors of the smoother's mean and covariance, in units of the exact spread."""
    reference = Exact(problem, settings, NumpyStream())
    exact, _ = reference.smoothed(reference.filter(Output()))
    output = Output(thin=20, keep_members=True)
    estimator = choose(problem, settings, NumpyStream(seed))
    members = run_both(estimator, output)["smoother_members"].values
    mean, covariance = exact.mean[:: output.thin], exact.covariance[:: output.thin]
    scale = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    mean_error = (members.mean(axis=2) - mean) / scale
    spread_error = ([np.cov(one) for one in members] - covariance) / (
        scale[:, None] * scale[..., None]
    )
    return {
        "mean_error": float(np.sqrt(np.mean(mean_error**2))),
        "covariance_error": float(np.sqrt(np.mean(spread_error**2))),
    }


def _linear(spec: Spec, threads: int) -> Records:
    model, seed = constructed.time_varying_linear(), spec["seed"]
    problem = Problem(model, simulate(model, 6, 0.001, seed), ["p", "q"])
    for scheme in ("paper", "deterministic"):  # the robust scheme has no sampling error here
        for members in spec["members"]:
            settings = Settings.model_validate({"members": members, "scheme": scheme})
            yield scheme, members, linear_errors(problem, settings, (seed + members) % 2**32)


def _links(spec: Spec, threads: int) -> Records:
    for label, (build, observed, cause, effect, exists) in constructed.LINKS.items():
        problem = Problem(build(), simulate(build(), 20, 0.02, spec["seed"]), observed, [effect])
        for members in (0, *(m for m in spec["members"] if m <= 100)):  # 0 is the exact smoother
            stream = NumpyStream((spec["seed"] + members) % 2**32)
            settings = (
                Settings(members=members, scheme="paper") if members else Settings(method="exact")
            )
            estimator = choose(problem, settings, stream)
            found = influence(estimator, estimator.filter(Output()), [cause], threads=threads)
            measured = {"aci_mean": found["aci"].mean(), "noise_floor": found["aci_noise_floor"]}
            yield label, members, {"direct_link": exists, **measured}


def _twins(spec: Spec, threads: int) -> Records:
    for name, values in spec["twins"].items():
        twin = Twin(**values)
        model, record = twins.set_up(name, twin, spec["seed"])
        for members, inflation in (
            (twin.members, twin.inflation),
            (twin.members, defaults.INFLATION),
            (defaults.MEMBERS, defaults.INFLATION),
        ):
            options: dict[str, Any] = {"members": members, "inflation": inflation}
            result = smooth(model, record, seed=spec["seed"], **options)
            yield (
                name,
                members,
                {"inflation": float(inflation), **twins.score(result, twin.score_from)},
            )


def _coverage(spec: Spec, threads: int) -> Records:
    stream = NumpyStream(spec["seed"])
    for name, values in spec["spans"].items():
        span = Coverage(**values)
        true = recovery.measured_model(name, span.error)
        for _ in range(span.records):
            record, guess = recovery.record_and_guess(true, span, stream)
            fitted = fit(guess, record, observe=["x"], seed=stream)
            for parameter, row in fitted.table.iterrows():
                value = true.parameters[parameter]
                measured = {
                    "parameter": parameter,
                    "held": row["lower"] <= value <= row["upper"],
                    "z": (row["estimate"] - value) / row["std_error"],
                    "converged": fitted.converged,
                }
                yield name, 0, measured


def _chaos(spec: Spec, threads: int) -> Records:
    for values in spec["lorenz63"]:
        setup = NoisyRecord(**values)
        guess, record = recovery.noisy_lorenz63(setup, spec["lorenz63_step"], spec["seed"])
        found = discover(guess, record, library=2, seed=spec["seed"])
        label = (
            f"Lorenz-63: {setup.points} points, {setup.dt:g} apart, error {setup.error_share:.0%}"
        )
        yield label, 0, recovery.judge(found, constructed.lorenz63())


def _waves(spec: Spec, threads: int) -> Records:
    record = truth(spec["path"]).isel(time=slice(None, None, spec["every"]))
    problem = runs.problem(spec["run"], record)
    search = spec["run"]["search"] | {"select": "likelihood"}
    found = discover(
        problem.model, record, observe=problem.roles.observed, seed=spec["seed"], **search
    )
    yield "Lorenz-84, x hidden", 0, recovery.judge(found, build_model(spec["path"]["model"]))
