"""The one place that chooses an estimator, or a likelihood."""

from collections.abc import Sequence
from functools import partial

from enkbs import defaults
from enkbs.assimilation.continuous.bucy.estimator import Bucy
from enkbs.assimilation.continuous.exact.estimator import Exact
from enkbs.assimilation.estimator import CausalEstimator, Estimator
from enkbs.assimilation.kalman.likelihood import KalmanLikelihood, suits_kalman
from enkbs.assimilation.kalman.site_likelihood import site_likelihood
from enkbs.assimilation.kalman.site_smoother import SiteSmoother, site_record
from enkbs.assimilation.likelihood import Likelihood, Wanted
from enkbs.assimilation.particles.estimator import Particles
from enkbs.assimilation.plan.stages import members_to_whiten
from enkbs.assimilation.problem.linearity import is_linear
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.estimator import Robust
from enkbs.assimilation.robust.fixed_lag import FixedLag
from enkbs.assimilation.robust.likelihood import FilterLikelihood
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.kernels.simd import padded
from enkbs.noise.ensemble import DrawOrder
from enkbs.noise.streams import Stream, key_from


def choose_to_smooth(
    problem: Problem,
    settings: Settings,
    stream: Stream,
    threads: int = 1,
    lag: int | None = None,
    with_members: bool = False,
) -> Estimator:
    """Do as `choose` does, but also allow the estimators that only filter and smooth."""
    is_plain = settings.method == "exact" and not (lag or with_members or settings.substeps)
    if is_plain and (record := site_record(problem)):
        return SiteSmoother(record, stream)
    if settings.method == "particles":
        if lag:
            raise InputError("Only the default method and scheme take a lag.")
        if problem.model.grid:
            raise InputError("Particles cannot serve a grid. Use the default method.")
        return Particles(problem, settings, stream)
    return choose(problem, settings, stream, threads=threads, lag=lag)


def choose(
    problem: Problem,
    settings: Settings,
    stream: Stream,
    order: DrawOrder | None = None,
    threads: int = 1,
    *,
    published: bool = False,
    lag: int | None = None,
) -> CausalEstimator:
    """`published` keeps the exact method to the paper's Euler steps, even for a linear model."""
    if settings.method == "particles":
        raise InputError("Particles serve `smooth` and `fit` only. Use the default method.")
    if threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}.")
    if problem.model.step and settings.substeps:
        raise InputError("This model takes its own steps, so leave out substeps.")
    robust = partial(FixedLag, lag=lag) if lag and len(problem.time) > 1 else Robust
    if settings.method == "exact":
        if published or not is_linear(problem):
            _require_plain(problem, lag)
            return Exact(problem, settings, stream)
        # Whitened members carry a linear model's mean and covariance exactly, over any step.
        members = padded(
            max(members_to_whiten(problem.expanded().model, stiff=True), defaults.MEMBERS)
        )
        plain = Settings(method="exact", members=members, substeps=settings.substeps)
        return robust(problem, plain, stream, 1)
    if settings.scheme == "robust":
        return robust(problem, settings, stream, threads)
    _require_plain(problem, lag)
    return Bucy(problem, settings, stream, order, threads)


def takes_any_record(problem: Problem, settings: Settings) -> bool:
    """Return whether `choose` gives the default scheme, rather than one of the paper's."""
    return is_linear(problem) if settings.method == "exact" else settings.scheme == "robust"


def _require_plain(problem: Problem, lag: int | None) -> None:
    model = problem.model
    beyond = {
        "a grid": model.grid,
        "a step function": model.step_function,
        "a map": model.step,
        "events": model.events,
        "a delay": model.delays,
        "a resumed run": problem.past,
        "replicates": problem.has_replicates,
        "censored values": problem.is_censored,
        "a start with correlations": model.initial_joint,
        "a noise root with fewer columns than rows": 1 < model.noise_columns < len(model.variables),
        "a lag": lag,
    }
    for what, present in beyond.items():
        if present:
            raise InputError(f"Only the default method and scheme take {what}.")


def choose_likelihood(problems: Sequence[Problem], wanted: Wanted, stream: Stream) -> Likelihood:
    if on_sites := site_likelihood(problems, wanted):
        return on_sites
    ensemble = FilterLikelihood(problems, wanted, key_from(stream))
    exact = not (ensemble.settings.radius or wanted.substeps) and suits_kalman(problems)
    return KalmanLikelihood(ensemble) if exact else ensemble
