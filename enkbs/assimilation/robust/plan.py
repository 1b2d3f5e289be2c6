"""From a problem and its settings to what the kernels are given."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.linearity import is_linear
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.inflation import relaxation
from enkbs.assimilation.robust.sensors import (
    build_sensors,
    constant_variances,
    positive_variables,
    scaled_values,
)
from enkbs.assimilation.robust.structures import Dynamics, Options, Sensors, Timeline
from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.models.fields import Call, Field
from enkbs.models.model import Model
from enkbs.models.rates import fastest_rates

_MAX_ENSEMBLE_VALUES = 10**9
_TOLERANCES = {"enkbs": 2e-3, "exact": 1e-4}
_CORRELATED = 0.02  # on those: correlated noises may all but cancel in some direction
_HORIZON = 0.5  # of the drift's fastest time scale


class Plan(NamedTuple):
    dynamics: Dynamics
    sensors: Sensors
    timeline: Timeline
    options: Options
    fields: list[Field]  # that the calls point to


def make_plan(problem: Problem, settings: Settings, carried: Integers, key: np.uint64) -> Plan:
    model = problem.model
    size = len(model.variables)
    if size * settings.members > _MAX_ENSEMBLE_VALUES:
        raise InputError(
            f"{settings.members} members of {size} variables pass the limit of 1e9 values."
        )
    given, guides = _guides(problem)
    dynamics = _dynamics(problem, given)
    sensors, fields = build_sensors(problem, carried, settings)
    timeline = Timeline(problem.time, scaled_values(problem), guides)

    whiten = settings.radius is None and settings.members >= members_to_whiten(model)
    withholding = not whiten and (sensors.pinned >= 0).any()
    ingredients = settings.ingredients
    relaxing = whiten and ingredients.adaptive_inflation and not is_linear(problem, probes=5)
    options = Options(
        members=settings.members,
        key=key,
        carried=carried,
        substeps=settings.substeps or 0,
        tolerance=_TOLERANCES[settings.method] * (_CORRELATED if dynamics.root.shape[1] > 1 else 1),
        whiten=whiten,
        mirrored=False,
        localized=settings.radius is not None,
        horizon=_horizon(problem) if withholding else 0.0,
        log_inflation=float(np.log(settings.inflation)),
        inflation_rate=settings.inflation_rate,
        centred_noise=ingredients.centred_noise,
        cautious_gain=ingredients.cautious_gain and not whiten,
        adaptive_inflation=ingredients.adaptive_inflation and not whiten,
        relaxation=relaxation(size, settings.members) if relaxing else 0.0,
    )
    noise = [model.noise] if isinstance(model.noise, Field) else []
    return Plan(dynamics, sensors, timeline, options, [model.drift, *noise, *fields])


def retuned(plan: Plan, problem: Problem, extra: Floats) -> Plan:
    """The plan for other values of the parameters, and with `extra` noise in each variable.

    For a variable that must be positive, that noise is relative.
    """
    model = problem.model
    root = model.constant_noise
    added = np.where(plan.dynamics.positive, 0.0, extra)
    if root is None:
        root = plan.dynamics.root
    elif root.shape[1] == 1:
        root = np.hypot(root, added[:, None])
    elif added.any():
        root = np.ascontiguousarray(np.linalg.qr(np.vstack([root.T, np.diag(added)])).R.T)
    dynamics = plan.dynamics._replace(
        drift=model.drift_call,
        noise=plan.dynamics.noise._replace(parameters=model.values),
        root=root,
        extra=extra,
        noisy=np.union1d(_noisy(model), np.flatnonzero(extra)).astype(np.uint32),
    )
    sensors = plan.sensors._replace(
        variance=constant_variances(problem),
        value=plan.sensors.value._replace(parameters=model.values),
        error=plan.sensors.error._replace(parameters=model.values),
    )
    return plan._replace(dynamics=dynamics, sensors=sensors)


def members_to_whiten(model: Model) -> int:
    """One for the mean, one for each variable, and one for each source of noise."""
    size = len(model.variables)
    sources = size if _noise_shape(model)[1] > 1 else len(_noisy(model))
    return 1 + size + sources


def _noise_shape(model: Model) -> tuple[int, int]:
    size = len(model.variables)
    count = model.noise.rows if isinstance(model.noise, Field) else model.noise.size
    return size, count // size


def silent_variables(model: Model) -> Flags:
    """By variable, whether it has no noise."""
    return ~np.isin(np.arange(len(model.variables)), _noisy(model))


def _noisy(model: Model) -> Integers:
    if model.constant_noise is not None:
        return np.flatnonzero(model.constant_noise.any(axis=1))
    assert isinstance(model.noise, Field)
    texts = np.reshape(model.noise.texts or [""] * model.noise.rows, _noise_shape(model))
    return np.flatnonzero(~np.isin(texts, ("0", "0.0")).all(axis=1))


def _dynamics(problem: Problem, given: list[str]) -> Dynamics:
    model = problem.model
    root = model.constant_noise
    address = model.noise.address if root is None and isinstance(model.noise, Field) else 0
    size = len(model.variables)
    inputs = np.arange(size, size + len(model.inputs))
    return Dynamics(
        drift=model.drift_call,
        noise=Call(address, model.values),
        root=np.zeros(_noise_shape(model)) if root is None else root,
        positive=positive_variables(problem),
        extra=np.zeros(size),
        noisy=_noisy(model).astype(np.uint32),
        limits=model.limits,
        bounded=model.rows(model.bounds),
        guided=np.append(inputs, model.rows(given)).astype(np.uint32),
        held=np.array(
            [kind == "hold" for kind in model.inputs.values()] + [False] * len(given), bool
        ),
    )


def _guides(problem: Problem) -> tuple[list[str], Floats]:
    """The variables that are conditioned on, and by time the inputs and then their values."""
    effects = set(problem.roles.effects)
    columns = [name for name in problem.roles.observed if name not in effects]
    values = problem.columns(columns)
    given = []
    for name, column in zip(columns, values.T, strict=True):
        measurement = problem.measurements[name]
        variable = problem.exact_variable(name)
        if variable is None:
            raise InputError(
                f"Only an exact observation can be conditioned on, and {name} is a measurement. "
                "Count it among the effects, or leave it out with --observe."
            )
        if measurement.wrap:
            present = np.isfinite(column)
            column[present] = np.unwrap(column[present], period=measurement.wrap)
        given.append(variable)
    return given, np.ascontiguousarray(np.hstack([problem.inputs, values]))


def _horizon(problem: Problem) -> float:
    """How long a variable's noise can be left out of the drift."""
    time, states = problem.probes(17)
    rate = float(fastest_rates(problem.model, time, states).max())
    length = problem.time[-1] - problem.time[0]
    return float(min(_HORIZON / rate, length)) if rate > 0 else float(length)
