"""The members and the radius that suit a model, where the user has given none."""

import math

from enkbs import defaults
from enkbs.assimilation.algebra.scales import by_field, rounded
from enkbs.assimilation.likelihood import Wanted
from enkbs.assimilation.plan.radius import choose_radius
from enkbs.assimilation.plan.stages import members_to_whiten
from enkbs.assimilation.problem.linearity import is_linear, off_zero
from enkbs.assimilation.problem.modes import Modes, few_modes
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.memory import require_memory
from enkbs.base.settings import Radii, Settings
from enkbs.kernels.simd import padded
from enkbs.models.model import Model

_SPARE = 1.25  # members, over the least that can be whitened
# Up to how many variables whitening is worth its cost, for a nonlinear and a linear model.
_WHITENED_TO_SMOOTH, _WHITENED_TO_FIT = (100, 200), (24, 100)
_SMOOTH_OVER_LINEAR = 2.5  # times as many of a smooth linear field, which localization serves badly
_MOST_WHITENED = 1000  # variables that have no coordinates to localize by
_MOST_VALUES = 2 * 10**7  # of an ensemble that is whitened in its few modes
_LOCAL_VALUES, _FEWEST = 10**6, 40  # a localized ensemble has this many values, or these members
_TO_FIT = 24, 40, 48  # members in a localized search, by the number of axes
_FINER = 2.5  # times as many at its end
_FOR_OWN_NOISE = 200
_FOR_QUANTILES, _QUANTILE_VALUES = 2000, 10**7  # members, and the most numbers that they may keep
_COPIES = 24  # of the members, in a filter and the smoother's replay


def choose_members_and_radius(
    problem: Problem, settings: Settings, free_members: bool, free_radius: bool
) -> Settings:
    """Choose whichever of the two is free.

    If the ensemble is too small for exact sampling, a localization radius is chosen as well. That
    is not done for a model without a grid whose members the user gave.
    """
    extended = problem.expanded()
    model = extended.model
    least = members_to_whiten(model)
    modes = None if settings.members >= least else few_modes(extended)
    least = modes.members if modes else least
    if not free_members:
        localize = bool(model.grid) and settings.members < least
    else:
        large = free_radius and _is_large(problem, modes, *_WHITENED_TO_SMOOTH)
        localize = large or settings.radius is not None
        members = settings.members
        if localize:
            members = padded(min(max(_LOCAL_VALUES // model.size, _FEWEST), defaults.MEMBERS))
        elif members < least <= 2 * _MOST_WHITENED + 1:
            members = padded(math.ceil(_SPARE * least))
        settings = settings.model_copy(update={"members": members})
    require_room(problem, settings.members)
    if localize and free_radius:
        settings = settings.model_copy(update={"radius": choose_radius(problem, settings.members)})
    return settings


def with_members_for_quantiles(problem: Problem, settings: Settings) -> Settings:
    """The tails of a distribution need more members than its mean does, if there is room."""
    model, is_plain = problem.model, settings.method == defaults.METHOD and not settings.radius
    if problem.past or model.step_function or model.initial_joint or not is_plain:
        return settings
    room = _QUANTILE_VALUES // (len(problem.time) * model.size)
    members = max(settings.members, padded(min(_FOR_QUANTILES, room)))
    return settings.model_copy(update={"members": members})


def choose_for_fit(problem: Problem, wanted: Wanted) -> Settings:
    """A search is localized, or has members enough for exact sampling with antithetic variates."""
    extended = problem.expanded()
    model = extended.model
    members, radius = wanted.members, wanted.radius
    limits = _WHITENED_TO_FIT if model.grid else _WHITENED_TO_SMOOTH
    modes = few_modes(extended)
    least = modes.members if modes else 4 * model.size + 1
    too_few = members < least and model.grid if members else _is_large(problem, modes, *limits)
    if radius or (wanted.free_radius and too_few):
        final = _final_members(model, wanted)
        require_room(problem, final)
        members = min(final, max(_to_search(model), padded(round(final / _FINER))))
        radius = (
            _scaled(model, radius, members / final) if radius else choose_radius(problem, members)
        )
    if radius is None:
        own_noise = (
            model.step_function and model.step_function.takes_rng
        )  # which cannot be whitened
        members = padded(max(wanted.members or (_FOR_OWN_NOISE if own_noise else 0), least))
        require_room(problem, members)
    assert members
    return Settings(members=members, radius=radius, substeps=wanted.substeps)


def refined(problem: Problem, search: Settings, wanted: Wanted) -> Settings:
    """Return the settings for the end of a localized search, which are those that were asked
    for."""
    assert search.radius
    members = _final_members(problem.model, wanted)
    radius = wanted.radius or _scaled(problem.model, search.radius, members / search.members)
    return search.model_copy(update={"members": members, "radius": radius})


def _to_search(model: Model) -> int:
    return _TO_FIT[len(model.axes) - 1 if model.grid else 0]


def _final_members(model: Model, wanted: Wanted) -> int:
    return wanted.members or round(_FINER * _to_search(model))


def _scaled(model: Model, radius: Radii, members: float) -> Radii:
    """Return the radius for an ensemble that is larger by this factor."""
    if model.grid is None:
        return float(f"{math.sqrt(members) * (Settings(radius=radius).one_radius or 0):.2g}")
    return rounded(model, by_field(model, radius) * math.sqrt(members))


def _is_large(problem: Problem, modes: Modes | None, nonlinear: int, linear: int) -> bool:
    """Decide whether to localize. Exact sampling is worth more time for a linear model."""
    model = problem.model
    if modes and not modes.span:
        return model.size > _SMOOTH_OVER_LINEAR * linear
    if modes and len(modes.rows) <= linear and modes.members * model.size <= _MOST_VALUES:
        return False
    if model.size <= nonlinear or not (model.grid or model.coordinates is not None):
        return False
    return model.size > linear or not is_linear(problem.with_model(off_zero(model)), probes=5)


def require_room(problem: Problem, members: int) -> None:
    if grid := problem.model.grid:
        times = len(problem.time)
        values = padded(members) * (_COPIES + 3 * math.isqrt(times))
        what = f"{members} members on a grid of {grid}, at {times:,} times,"
        remedy = "Use fewer members or a coarser grid."
        require_memory(8 * values * problem.model.size, what, remedy)
