"""Settle the settings of a run: those that were given, and those that are chosen for it."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from enkbs import defaults
from enkbs.api.arguments import Radius, require_counts
from enkbs.assimilation.kalman.site_smoother import site_record
from enkbs.assimilation.plan.ensemble_size import choose_members_and_radius
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.options import option
from enkbs.base.settings import Settings, checked
from enkbs.errors import InputError
from enkbs.models.model import Model
from enkbs.resuming.ends import End
from enkbs.resuming.joining import inherited_settings

_FEW_SITES = 4  # rows of the state for each that is read; a record that reads more is no cheaper
_SMALL_GRID = 200  # rows, up to which an ensemble is all but exact too


def settings_of(model: Model, earlier: End | None = None, **given: Any) -> Settings:
    """If `members` is None, it is that of the earlier run or of the model's first ensemble."""
    if earlier:
        given = inherited_settings(earlier, given)
    elif given["members"] is None:
        given["members"] = _first_members(model) or defaults.MEMBERS
    return checked(Settings, given | {"radius": radius_of(given["radius"])})


def with_chosen_ensemble(
    problem: Problem, settings: Settings, members: int | None, radius: Radius
) -> Settings:
    """Choose the members and the radius for the model, as far as the user left them open."""
    is_default = (settings.method, settings.scheme) == (defaults.METHOD, defaults.SCHEME)
    if problem.past or not is_default:
        return settings
    free_members = members is None and not _first_members(problem.model)
    return choose_members_and_radius(problem, settings, free_members, radius is None)


def with_chosen_method(
    problem: Problem,
    settings: Settings,
    is_open: bool,
    earlier: End | None,
    others: Problem | None = None,
) -> Settings:
    """Prefer the exact smoother for a large grid with few sites, if the choice `is_open`.

    A run that resumes from that smoother goes on with it for as long as it can.
    """
    if was_exact := bool(earlier and not earlier.past.state):
        settings = settings.model_copy(update={"method": defaults.METHOD})
    model = problem.model
    is_open &= settings.model_dump() == Settings().model_dump() and not _first_members(model)
    record = site_record(problem, others) if is_open else None
    if record and (was_exact or max(_FEW_SITES * record.size, _SMALL_GRID) < model.size):
        return Settings(method="exact")
    return settings


def _first_members(model: Model) -> int | None:
    first = model.initial_joint.members if model.initial_joint else None
    return None if first is None else first.shape[1]


def radius_of(radius: Any) -> Any:
    """An infinite radius asks for no localization."""
    if isinstance(radius, Mapping):
        if not radius:
            raise InputError("radius is empty. Give a number, or one for each field.")
        for name, one in radius.items():
            numbers = one if isinstance(one, list | tuple) else [one]
            if not all(isinstance(x, Real) and 0 < float(x) < math.inf for x in numbers):
                raise InputError(f"The radius of {name} must be finite and above 0.")
    return None if isinstance(radius, float) and radius == math.inf else radius


def lag_of(lag: int | None, earlier: End | None, **excluded: bool) -> int | None:
    """Return the given lag, or else that of the earlier run unless an option rules a lag out."""
    ruled_out = [name for name, chosen in excluded.items() if chosen]
    if lag is None:
        return (earlier.tail.lag or None) if earlier and earlier.tail and not ruled_out else None
    require_counts(lag=lag)
    if ruled_out:
        raise InputError(f"A lag cannot be combined with {option(ruled_out[0], True)}.")
    return int(lag)
