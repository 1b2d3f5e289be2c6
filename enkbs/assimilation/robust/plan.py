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
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.models.model import Model

_MAX_ENSEMBLE_VALUES = 10**9
_TOLERANCES = {"enkbs": 2e-3, "exact": 1e-4}
_CORRELATED = 0.02  # on those: correlated noises may all but cancel in some direction
_REDRAW_AFTER = 0.3
# The strength of inflation, times the members, and its weight on the noise; see inflation.py.
_FOR_CHANCE = 0.5, 20.0
_FOR_NONLINEARITY = 0.25, -1.0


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
    given_inflation: Floats  # by time
    inflation_strength: float
    inflation_noise_weight: float
    redraw_after: float  # the shares of variance that updates must have removed

    @property
    def localized(self) -> bool:
        return self.settings.radius is not None


def make_plan(problem: Problem, settings: Settings, key: np.uint64) -> Plan:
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
    strength, noise_weight = _FOR_NONLINEARITY if whiten else _FOR_CHANCE
    if whiten and is_linear(problem, probes=5):
        strength = 0.0
    return Plan(
        settings=settings,
        key=key,
        estimated=estimated,
        lagged=len(lagged),
        independent=count,
        integrator=runge_kutta4,
        tolerance=_TOLERANCES[settings.method] * (_CORRELATED if model.noise_columns > 1 else 1),
        forcing=forcing,
        sampler=whitened if whiten else centred,
        deferral=plan_deferral(problem, [] if whiten else problem.roles.effects),
        sensors=sensors,
        distribution=Gaussian(),
        given_inflation=_given_inflation(problem.time, sensors.values, settings),
        inflation_strength=strength / (count - 1),
        inflation_noise_weight=noise_weight,
        redraw_after=_REDRAW_AFTER,
    )


def members_to_whiten(model: Model) -> int:
    """One for the mean, one for each variable, and one for each source of noise."""
    sources = model.noise_columns if model.noise_columns > 1 else int(model.noisy.sum())
    return 1 + len(model.variables) + sources


def can_whiten(model: Model, settings: Settings) -> bool:
    return settings.radius is None and settings.members >= members_to_whiten(model)


def _given_inflation(time: Floats, values: Floats, settings: Settings) -> Floats:
    factors = np.exp(settings.inflation_rate * np.diff(time, prepend=time[0]))
    if settings.inflation > 1:
        factors[1:][np.isfinite(values[1:]).any(axis=1)] *= settings.inflation
    return factors
