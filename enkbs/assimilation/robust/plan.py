"""The choice of parts for a problem, with all that does not depend on its parameters' values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.observe.gaussian import Gaussian
from enkbs.assimilation.observe.interface import Distribution
from enkbs.assimilation.observe.sensors import Sensors, read_sensors
from enkbs.assimilation.problem.linearity import is_linear
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.propagate.deferral import Deferral, plan_deferral
from enkbs.assimilation.propagate.drift import Forcing, read_forcing
from enkbs.assimilation.propagate.interface import Integrator
from enkbs.assimilation.propagate.runge_kutta import runge_kutta4
from enkbs.assimilation.propagate.samplers import Sampler, centred, whitened
from enkbs.assimilation.robust.inflation import Relaxation, Rule, SamplingError
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.models.model import Model

_MAX_ENSEMBLE_VALUES = 10**9
_TOLERANCES = {"enkbs": 2e-3, "exact": 1e-4}
_CORRELATED = 0.02  # on those: correlated noises may all but cancel in some direction
_REDRAW_AFTER = 0.3
# The strengths of the two inflations, times the members, and the two weights on the noise.
_SAMPLING_ERROR, _MOST = 0.5, 20.0
_RELAXATION, _COVER = 0.25, 5.0  # for each variable


@dataclass(frozen=True)
class Plan:
    """To try another part, `dataclasses.replace` it."""

    settings: Settings
    key: np.uint64  # to all the random numbers
    estimated: Integers  # the rows of the variables that are estimated
    lagged: int  # how many rows a regression needs of the time before
    independent: int  # members; the others are their opposites

    integrator: Callable[[int, int], Integrator]  # from the shape of the state
    tolerance: float  # the share of a variance that the steps of the noise may miss
    forcing: Forcing
    sampler: Callable[[Ensemble], Sampler]
    deferral: Deferral

    sensors: Sensors
    distribution: Distribution
    damping: float  # its strength
    given_inflation: Floats  # by time
    inflation: Rule
    redraw_after: float  # the shares of variance that updates must have removed

    @property
    def localized(self) -> bool:
        return self.settings.radius is not None


def make_plan(problem: Problem, settings: Settings, key: np.uint64, paired: bool = False) -> Plan:
    """If `paired`, half of the members take the opposites of the others' normals."""
    model = problem.model
    count = settings.members
    if len(model.variables) * count > _MAX_ENSEMBLE_VALUES:
        raise InputError(
            f"{count} members of {len(model.variables)} variables pass the limit of 1e9 values."
        )
    estimated = model.rows(problem.estimated())
    lagged = estimated if settings.radius else estimated[: count - 1]
    forcing = read_forcing(problem)
    sensors = read_sensors(problem, lagged, settings.radius)
    whiten = can_whiten(model, settings)
    independent = count // 2 if paired else count
    return Plan(
        settings=settings,
        key=key,
        estimated=estimated,
        lagged=len(lagged),
        independent=independent,
        integrator=runge_kutta4,
        tolerance=_TOLERANCES[settings.method] * (_CORRELATED if model.noise_columns > 1 else 1),
        forcing=forcing,
        sampler=whitened if whiten else centred,
        deferral=plan_deferral(problem, [] if whiten else problem.roles.effects),
        sensors=sensors,
        distribution=Gaussian(),
        damping=0.0 if whiten else 1 / (count - 1),
        given_inflation=_given_inflation(problem.time, sensors.values, settings),
        inflation=_inflation(problem, independent, whiten),
        redraw_after=_REDRAW_AFTER,
    )


def members_to_whiten(model: Model) -> int:
    """One for the mean, one for each variable, and one for each source of noise."""
    sources = model.noise_columns if model.noise_columns > 1 else int(model.noisy.sum())
    return 1 + len(model.variables) + sources


def can_whiten(model: Model, settings: Settings) -> bool:
    return settings.radius is None and settings.members >= members_to_whiten(model)


def _inflation(problem: Problem, independent: int, whiten: bool) -> Rule:
    if not whiten:
        return SamplingError(_SAMPLING_ERROR / (independent - 1), _MOST)
    variables = 0 if is_linear(problem, probes=5) else len(problem.model.variables)
    return Relaxation(_RELAXATION * variables / (independent - 1), _COVER)


def _given_inflation(time: Floats, values: Floats, settings: Settings) -> Floats:
    factors = np.exp(settings.inflation_rate * np.diff(time, prepend=time[0]))
    if settings.inflation > 1:
        factors[1:][np.isfinite(values[1:]).any(axis=1)] *= settings.inflation
    return factors
