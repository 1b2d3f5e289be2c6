"""How strong a link of the equations is, when, how far it reaches, and with which sign."""

import numpy as np

from enkbs.assimilation.choice import choose
from enkbs.assimilation.plan.ensemble_size import choose_members_and_radius
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.causality.copies import with_copies
from enkbs.causality.influence import aci_and_cir
from enkbs.errors import EnkbsError
from enkbs.fitting.search import Effort

_RUNAWAY = 10.0  # a free run's distance from the record, in units of the record's own spread
_MOSTLY = 0.9  # the share of a link's slope that must have one sign


def strength(problem: Problem, cause: str, effect: str, effort: Effort) -> Floats:
    """Return by time the ACI and the CIR of a copy of the cause, which only the effect reads."""
    isolated = with_copies(problem, [cause], [effect], [])
    estimator = choose(isolated, _settings(isolated), effort.stream.twin())
    filtered = estimator.filter(Output(smoothing=True))
    found = aci_and_cir(estimator, filtered, [cause], threads=effort.threads)
    return np.array([found["aci"].values, found["cir"].values])


def _settings(problem: Problem) -> Settings:
    return choose_members_and_radius(problem, Settings(), free_members=True, free_radius=True)


def is_stable(problem: Problem, effort: Effort) -> bool:
    """Return whether the model stays near the record if it runs freely, as a cause's copy does."""
    try:
        settings = _settings(problem)
        unobserved = problem.without(problem.record["variable"].isin(problem.roles.observed))
        held, free = (
            choose(one, settings, effort.stream.twin()).filter(Output()).estimates
            for one in (problem, unobserved)
        )
    except (EnkbsError, np.linalg.LinAlgError):
        return False
    names = np.intersect1d(held["variable"], free["variable"])
    held, free = held.sel(variable=names), free.sel(variable=names)
    spread = held["filter_mean"].var("time") + (held["filter_std"] ** 2).mean("time")
    distance = (free["filter_mean"] - held["filter_mean"]) ** 2 + free["filter_std"] ** 2
    limit = _RUNAWAY**2 * (spread + distance.isel(time=0))  # a vague start is no instability
    return bool((distance.mean("time") <= limit).all())


def sign(problem: Problem, cause: str, effect: str) -> int:
    """Return the sign of the drift's slope along the record, or 0 if the slope has both."""
    model = problem.model
    time, states = problem.probes(200)
    column, row = model.row_names.index(cause), model.variables.index(effect)
    step = np.zeros(states.shape[1])
    step[column] = 1e-3 * (states[:, column].std() or 1.0)
    above, below = (model.drift.along(time, states + one, model.values) for one in (step, -step))
    slopes = np.nan_to_num((above - below)[:, row])
    rising, falling = slopes.clip(min=0).sum(), -slopes.clip(max=0).sum()
    return int(rising > _MOSTLY * (rising + falling)) - int(falling > _MOSTLY * (rising + falling))
