"""The plan of a run: the parts of each stage, and all else that its parameters do not change."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.algebra.scales import Scales, scales_of
from enkbs.assimilation.algebra.whitening import DEPENDENT
from enkbs.assimilation.analysis.any_distribution import any_distribution
from enkbs.assimilation.analysis.gaussian import gaussian
from enkbs.assimilation.analysis.inflation import Relaxation, Rule, SamplingError
from enkbs.assimilation.analysis.interface import MakeDistribution
from enkbs.assimilation.analysis.logarithms import Logarithms, plan_logarithms
from enkbs.assimilation.analysis.on_grid.footprints import Footprints, make_footprints
from enkbs.assimilation.analysis.on_grid.interpolation import Interpolation, interpolation
from enkbs.assimilation.analysis.sensors import Sensors, read_sensors
from enkbs.assimilation.forecast.adaptive import Method
from enkbs.assimilation.forecast.chebyshev import chebyshev
from enkbs.assimilation.forecast.deferral import Deferral, plan_deferral
from enkbs.assimilation.forecast.drift import Forcing, Pieces, read_forcing
from enkbs.assimilation.forecast.field_noise import FieldNoise, all_modes, forms_of, plan_noise
from enkbs.assimilation.forecast.linearised import linearised
from enkbs.assimilation.forecast.rosenbrock import rodas4
from enkbs.assimilation.forecast.runge_kutta import runge_kutta4
from enkbs.assimilation.forecast.samplers import Sampler, centred, whitened
from enkbs.assimilation.forecast.splitting import splitting
from enkbs.assimilation.problem.linearity import is_linear
from enkbs.assimilation.problem.modes import BEYOND_MODES, few_modes
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import at_a_site, ends_site
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.models.breakpoints import BreakpointSearch
from enkbs.models.grids.correlation import Forms
from enkbs.models.model import Model

_MAX_ENSEMBLE_VALUES = 10**9
_TOLERANCES = {"enkbs": 2e-3, "exact": 1e-4}
_CORRELATED = 0.02  # a factor on those, since correlated noises may all but cancel each other
_ON_A_GRID = 0.02  # the share of a spread that a step may miss anywhere in a localized field
_OF_OBSERVATION_ERROR, _NEAR_ROUNDING = 0.01, 1e-13  # what an implicit step may always miss
_RESAMPLE_AFTER = 0.3  # the sum of the shares of variance that analyses must have removed
_MIN_GROUPED_VALUES, _MIN_GROUP_MEMBERS = 200_000, 20
# The strength of each inflation times the members, and the weight that each gives to process noise.
_SAMPLING_ERROR, _MAX_NOISE_INFLATION = 0.5, 20.0
_RELAXATION, _NOISE_COVER = 0.25, 5.0
_ADAPTATION_STEP = 0.1  # the most by which one update changes the logarithm of the inflation


class Sites(NamedTuple):
    """It says where a record on a grid was measured."""

    interpolation: Interpolation
    footprints: Footprints
    inputs: Floats  # (reading, input of a site), but for those that the interpolation knows
    ends_site: Flags  # by reading, whether the next one is at another time or position
    scales: Scales | None  # of the localization


@dataclass(frozen=True)
class Plan:
    """To try another part, put it in with `dataclasses.replace`."""

    settings: Settings
    key: np.uint64  # to all the random numbers
    estimated: Integers  # the rows of the variables that are estimated
    lagged: int  # how many rows a regression needs of the time before
    members: int  # that are propagated
    independent: int  # how many members draw normals; the others are their antithetic variates

    method: Method
    stiff: bool  # whether that is the method for a stiff model
    may_switch: bool  # whether the run may start again with the method for a stiff model
    breakpoints: BreakpointSearch
    pieces: Pieces | None  # those of an earlier run, if its steps are to be retraced
    forcing: Forcing
    sampler: Callable[[Ensemble, int], Sampler]
    field_noise: FieldNoise | None
    initial_forms: Forms  # of the start's correlation, if it has any
    deferral: Deferral

    sensors: Sensors  # on a grid, those of a site
    sites: Sites | None
    logarithms: Logarithms
    distribution: MakeDistribution
    damping: float  # its strength
    given_inflation: Floats  # by time
    inflation: Rule
    nonlinear: bool  # whether the model is known not to be linear; a step shows that as it runs
    resample_after: float  # the shares of variance that updates must have removed
    dependent: float  # the share of a row's spread that is too small to regress on
    adaptation_step: float = 0.0  # of the inflation; in a fit it would hide the misfit
    groups: int = 1  # of members, which are propagated apart
    threads: int = 1

    @property
    def localized(self) -> bool:
        return self.settings.radius is not None


def make_plan(problem: Problem, settings: Settings, key: np.uint64, paired: bool = False) -> Plan:
    """Choose the parts for explicit steps. If `paired`, the members are antithetic variates."""
    model = problem.model
    count = settings.members
    if model.size * count > _MAX_ENSEMBLE_VALUES:
        raise InputError(f"{count} members of {model.size} variables pass the limit of 1e9 values.")
    estimated = model.rows(problem.estimated())
    lagged = estimated if settings.radius else estimated[: count - 1]
    forcing = read_forcing(problem)
    sensors, sites = _sensors(problem, lagged, settings)
    whiten = can_whiten(model, settings)
    modes = None if whiten or settings.radius else few_modes(problem)
    modes = modes if modes and count >= modes.members else None
    whiten |= modes is not None
    forms = modes.forms if modes else all_modes(model) if whiten else None
    field_noise = plan_noise(model, forms)
    spanning = modes.rows if modes else np.arange(model.size)
    tolerance = _TOLERANCES[settings.method] * (_CORRELATED if model.noise_columns > 1 else 1)
    independent = count // 2 if paired else count
    method = Method(runge_kutta4, splitting, False, settings.substeps, tolerance)
    return Plan(
        settings=settings,
        key=key,
        estimated=estimated,
        lagged=len(lagged),
        members=count,
        independent=independent,
        method=method.loosen_tolerance(_ON_A_GRID) if sites and sites.scales else method,
        stiff=False,
        may_switch=not (model.step or model.grid or model.noise_columns > model.size),
        breakpoints=BreakpointSearch(model, problem.input_series, problem.time),
        pieces=None,
        forcing=forcing,
        sampler=partial(whitened, spanning=spanning) if whiten else centred,
        field_noise=field_noise,
        initial_forms=forms_of(model, model.initial_structure, forms),
        deferral=plan_deferral(problem, [] if whiten or field_noise else problem.roles.effects),
        sensors=sensors,
        sites=sites,
        logarithms=plan_logarithms(problem),
        distribution=gaussian if problem.is_gaussian else any_distribution,
        damping=0.0 if whiten else 1 / (count - 1),
        given_inflation=_given_inflation(problem, sensors.values, settings),
        inflation=_inflation(independent, len(spanning) * whiten),
        nonlinear=not whiten or not is_linear(problem, probes=5, but_step=True),
        resample_after=math.inf if modes and modes.span else _RESAMPLE_AFTER,
        dependent=BEYOND_MODES if modes and modes.span else DEPENDENT,
    )


def _sensors(
    problem: Problem, lagged: Integers, settings: Settings
) -> tuple[Sensors, Sites | None]:
    if problem.model.grid is None:
        return read_sensors(problem, lagged, settings.one_radius), None
    site = at_a_site(problem)
    between = interpolation(problem, site.model.variables)
    scales = scales_of(problem.model, settings.radius)
    inputs = site.reading_inputs()[:, : -between.known.shape[1]].copy()
    sites = Sites(between, make_footprints(problem), inputs, ends_site(problem), scales)
    sensors, points = read_sensors(site, lagged[:0], None), problem.model.points
    # A total restarts at every point of its field.
    total_rows = problem.model.rows(site.model.variables[i] for i in sensors.total_rows)
    return sensors._replace(
        total_rows=total_rows, restarts=sensors.restarts.repeat(points, 1)
    ), sites


def with_stiff_integrator(plan: Plan, problem: Problem, shortest: float = 0.0) -> Plan:
    """Change to implicit steps, whose process noise has a source for each variable.

    A grid is too large for implicit steps, and gets explicit ones that are more stable.
    """
    if problem.model.grid:
        return replace(plan, method=plan.method._replace(integrator=chebyshev), stiff=True)
    tolerance = _TOLERANCES[plan.settings.method]
    method = Method(rodas4, linearised, True, plan.settings.substeps, tolerance, shortest)
    plan = replace(
        plan,
        method=method._replace(finest=_relative_precision(problem)),
        stiff=True,
        may_switch=False,
        deferral=plan_deferral(problem, []),
    )
    if plan.sampler is centred or can_whiten(problem.model, plan.settings, stiff=True):
        return plan
    return replace(plan, sampler=centred, inflation=_inflation(plan.independent, 0))


def _relative_precision(problem: Problem) -> float:
    """Return the share of a value that a step may miss unseen by the most precise observations."""
    names = problem.roles.effects
    sizes = np.fmax.reduce(np.abs(problem.readings(names)), initial=0.0)
    errors = map(problem.constant_error, names)
    shares = [error / size for error, size in zip(errors, sizes, strict=True) if error and size]
    return max(_OF_OBSERVATION_ERROR * min(shares, default=math.inf), _NEAR_ROUNDING)


def with_fewest_members(plan: Plan, problem: Problem) -> Plan:
    """Take two members if all would be equal, and keep those of a run that is resumed."""
    model = problem.model
    if problem.past:
        count = problem.past.state["members"].shape[1]
        return replace(plan, members=count, independent=count)
    if model.initial_std.any() or not model.is_silent or model.step_function:
        return plan
    return replace(plan, members=2, independent=2)


def with_adaptive_inflation(plan: Plan) -> Plan:
    return replace(plan, adaptation_step=_ADAPTATION_STEP) if plan.localized else plan


def with_member_groups(plan: Plan, model: Model, threads: int) -> Plan:
    """Put the members of a large field in groups, whose number does not depend on the threads."""
    large = model.size * plan.members >= _MIN_GROUPED_VALUES
    if not (large and model.grid and model.is_text and plan.localized):
        return replace(plan, threads=threads)
    groups = max(plan.members // _MIN_GROUP_MEMBERS, 1)
    return replace(plan, groups=groups - groups % 2 or 1, threads=threads)


def members_to_whiten(model: Model, stiff: bool = False) -> int:
    """Exact sampling needs a member for the mean, for each variable and for each noise source."""
    size = model.size
    noisy = int(model.noisy.sum()) * model.points
    sources = model.noise_columns if model.noise_columns > 1 else noisy
    return 1 + size + (size if stiff and sources else sources)


def can_whiten(model: Model, settings: Settings, stiff: bool = False) -> bool:
    return settings.radius is None and settings.members >= members_to_whiten(model, stiff)


def _inflation(independent: int, whitened_rows: int) -> Rule:
    if not whitened_rows:
        return SamplingError(_SAMPLING_ERROR / (independent - 1), _MAX_NOISE_INFLATION)
    return Relaxation(_RELAXATION * whitened_rows / (independent - 1), _NOISE_COVER)


def _given_inflation(problem: Problem, values: Floats, settings: Settings) -> Floats:
    factors = np.exp(settings.inflation_rate * np.diff(problem.time, prepend=problem.time[0]))
    if settings.inflation > 1:
        updated = problem.reading_layout.sums(np.isfinite(values).sum(axis=1)) > 0
        factors[1:][updated[1:]] *= settings.inflation
    return factors
