"""The members and the radius that suit a model, where the user has given none."""

import math
from contextlib import suppress

import numpy as np

from enkbs import defaults
from enkbs.assimilation.likelihood import Wanted
from enkbs.assimilation.plan.integrator import choose_field_integrator
from enkbs.assimilation.plan.stages import make_plan, members_to_whiten
from enkbs.assimilation.problem.linearity import is_linear, off_zero
from enkbs.assimilation.problem.modes import Modes, few_modes
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.filter import Filter
from enkbs.base.arrays import Floats
from enkbs.base.memory import require_memory
from enkbs.base.settings import Settings
from enkbs.errors import EnkbsError
from enkbs.kernels.simd import padded
from enkbs.models.grids.grid import Axis
from enkbs.models.model import Model
from enkbs.models.totals import with_totals

_SPARE = 1.25  # members, over the least that can be whitened
# Up to how many variables whitening is worth its cost, for a nonlinear and a linear model.
_WHITENED_TO_SMOOTH, _WHITENED_TO_FIT = (100, 200), (24, 100)
_MOST_WHITENED = 1000  # variables that have no coordinates to localize by
_MOST_VALUES = 2 * 10**7  # of an ensemble that is whitened in its few modes
_LOCAL_VALUES, _FEWEST = 10**6, 40  # a localized ensemble has this many values, or these members
_NEIGHBOURS = 4.0  # a radius without a grid, in distances to the nearest other place
# By the number of axes: a radius for 40 members in widths of the correlation, and the least width.
_WIDTHS, _NARROWEST = (2.7, 1.5, 1.2), (2, 1, 1)
_WITHOUT_NOISE = 2.0  # times that radius on one axis, since errors then have few patterns
_PILOT_TIMES, _PILOT_MEMBERS = 12, 24
_QUIET = 3  # distances in a row without correlation, after which none is sought
_TO_FIT = 24, 40, 48  # members in a localized search, by the number of axes
_FINER = 2.5  # times as many at its end
_FOR_OWN_NOISE = 200
_COPIES = 24  # of the members, in a filter and the smoother's replay


def choose_members_and_radius(
    problem: Problem, settings: Settings, free_members: bool, free_radius: bool
) -> Settings:
    """Choose whichever of the two is free.

    If the ensemble is too small for exact sampling, a localization radius is chosen as well. That
    is not done for a model without a grid whose members the user gave.
    """
    model = with_totals(problem.model)
    least = members_to_whiten(model)
    modes = None if settings.members >= least else few_modes(problem)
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


def choose_for_fit(problem: Problem, wanted: Wanted) -> Settings:
    """A search is localized, or has members enough for exact sampling with antithetic variates."""
    model = with_totals(problem.model)
    members, radius = wanted.members, wanted.radius
    limits = _WHITENED_TO_FIT if model.grid else _WHITENED_TO_SMOOTH
    modes = few_modes(problem)
    least = modes.members if modes else 4 * model.size + 1
    too_few = members < least and model.grid if members else _is_large(problem, modes, *limits)
    if radius or (wanted.free_radius and too_few):
        final = _final_members(model, wanted)
        require_room(problem, final)
        members = min(final, max(_to_search(model), padded(round(final / _FINER))))
        radius = _scaled(radius, members / final) if radius else choose_radius(problem, members)
    if radius is None:
        own_noise = model.step and model.step.takes_rng  # which cannot be whitened
        members = padded(max(wanted.members or (_FOR_OWN_NOISE if own_noise else 0), least))
        require_room(problem, members)
    assert members
    return Settings(members=members, radius=radius, substeps=wanted.substeps)


def refined(problem: Problem, search: Settings, wanted: Wanted) -> Settings:
    """Return the settings for the end of a localized search, which are those that were asked
    for."""
    assert search.radius
    members = _final_members(problem.model, wanted)
    radius = wanted.radius or _scaled(search.radius, members / search.members)
    return search.model_copy(update={"members": members, "radius": radius})


def _to_search(model: Model) -> int:
    return _TO_FIT[len(model.grid.axes) - 1 if model.grid else 0]


def _final_members(model: Model, wanted: Wanted) -> int:
    return wanted.members or round(_FINER * _to_search(model))


def _scaled(radius: float | tuple[float, ...], members: float) -> float | tuple[float, ...]:
    """Return the radius for an ensemble that is larger by this factor."""
    return _rounded(np.atleast_1d(radius) * math.sqrt(members))


def _rounded(radii: Floats) -> float | tuple[float, ...]:
    rounded = tuple(float(f"{radius:.2g}") for radius in radii)
    return rounded[0] if len(set(rounded)) == 1 else rounded


def _is_large(problem: Problem, modes: Modes | None, nonlinear: int, linear: int) -> bool:
    """Decide whether to localize. Exact sampling is worth more time for a linear model."""
    model = problem.model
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


def choose_radius(problem: Problem, members: int) -> float | tuple[float, ...] | None:
    """On a grid, the radius is a few times the correlation width of a short pilot run."""
    model = problem.model
    if (grid := model.grid) is None:
        return _by_spacing(model)
    factor = _WIDTHS[len(grid.axes) - 1] * (members / _FEWEST) ** 0.3
    lengths = model.lengths_of({**model.initial_lengths, **model.noise_lengths}).max(axis=0)
    widths = np.maximum(math.sqrt(math.pi) * lengths, [2 * axis.step for axis in grid.axes])
    with suppress(EnkbsError):  # the run itself will say what is wrong
        widths = _measured_widths(problem, factor * widths)
    widths = np.maximum(widths, [_NARROWEST[len(grid.axes) - 1] * a.step for a in grid.axes])
    wider = _WITHOUT_NOISE if model.is_silent and len(grid.axes) == 1 else 1.0
    return _rounded(wider * factor * widths)


def _by_spacing(model: Model) -> float | None:
    from scipy.spatial import KDTree

    assert model.coordinates is not None
    places = np.unique(model.coordinates, axis=0)
    if len(places) < 2:
        return None
    nearest = KDTree(places).query(places, 2)[0][:, 1]
    return float(f"{_NEIGHBOURS * np.median(nearest):.2g}")


def _measured_widths(problem: Problem, radii: Floats) -> Floats:
    """Return the integral of the squared correlation along each axis, from a pilot run."""
    model = problem.model
    assert model.grid
    measured = np.flatnonzero(np.isfinite(problem.columns(problem.roles.effects)).any(axis=1))
    last = max(measured[:_PILOT_TIMES][-1], 1)
    opening = problem.at_rows(np.arange(last + 1))
    settings = Settings(members=_PILOT_MEMBERS, radius=tuple(radii.tolist()))
    run = Filter(
        opening, choose_field_integrator(make_plan(opening, settings, np.uint64(0)), opening)
    )
    tape = run.blank_tape(2)
    run.begin(tape)
    found = []
    for k in range(last):
        run.advance(k, k + 1, tape)
        if 2 * k >= last - 1:
            fields = model.unpacked(run.ensemble.anomalies[: model.size, :_PILOT_MEMBERS].T)
            with np.errstate(invalid="ignore"):
                units = np.nan_to_num(fields / np.sqrt((fields**2).sum(axis=0)))
            found.append([_width(units, 2 + a, axis) for a, axis in enumerate(model.grid.axes)])
    return np.asarray(np.mean(found, axis=0))


def _width(units: Floats, along: int, axis: Axis) -> float:
    """`units` are (member, variable, *axes), with products that sum to correlations."""
    units = np.moveaxis(units, along, -1)
    uncertain = np.square(units).sum(axis=0).mean()
    chance = 1 / (len(units) - 1)
    width, lag, before, quiet = 0.0, 0, 1.0, 0
    longest = axis.size // 2 if axis.periodic else axis.size - 1
    while uncertain and quiet < _QUIET and lag < longest:
        step = min(1 + lag // 4, longest - lag)
        lag += step
        correlations = np.einsum("m...,m...->...", units[..., lag:], units[..., :-lag])
        now = (np.square(correlations).mean() / uncertain - chance) / (1 - chance)
        width += step * (before + now)  # to both sides
        quiet = quiet + 1 if now < chance / 2 else 0
        before = now
    return (width + before) * axis.step
