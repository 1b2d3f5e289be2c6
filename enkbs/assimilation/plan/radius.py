"""The localization radius that suits a model, where the user has given none."""

import math
from contextlib import suppress

import numpy as np

from enkbs.assimilation.algebra.gaussians import unit_anomalies
from enkbs.assimilation.algebra.localization import located
from enkbs.assimilation.algebra.places import usual_spacing
from enkbs.assimilation.algebra.scales import own_fields, rounded
from enkbs.assimilation.plan.integrator import choose_field_integrator
from enkbs.assimilation.plan.stages import make_plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.filter import Filter
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Radii, Settings
from enkbs.errors import EnkbsError
from enkbs.models.grids.grid import Axis
from enkbs.models.model import Model

_NEIGHBOURS = 4.0  # a radius without a grid, in distances to the nearest other place
# By the number of axes: a radius for 40 members in widths of the correlation, and the least width.
_WIDTHS, _NARROWEST = (2.7, 1.5, 1.2), (2, 1, 1)
_USUAL_MEMBERS = 40
_WITHOUT_NOISE = 2.0  # times the volume within that radius, since errors then have few patterns
_SEPARATE = 3.0  # a ratio of widths, from which two fields get different radii
_PILOT_TIMES, _PILOT_MEMBERS = 12, 24
_QUIET = 3  # distances in a row without correlation, after which none is sought


def choose_radius(problem: Problem, members: int) -> Radii | None:
    """On a grid, a field's radius is a few times its correlation width in a short pilot run."""
    model = problem.model
    if (grid := model.grid) is None:
        return float(f"{_NEIGHBOURS * usual_spacing(located(model)[0]):.2g}") or None
    steps = np.array([axis.step for axis in grid.axes])
    factor = _WIDTHS[len(grid.axes) - 1] * (members / _USUAL_MEMBERS) ** 0.3
    widths = _declared_widths(model, 2 * steps)
    with suppress(EnkbsError):  # the run itself will say what is wrong
        widths = _measured_widths(problem, factor * widths)
    widths = np.maximum(widths, _NARROWEST[len(grid.axes) - 1] * steps)
    radii, groups = factor * widths, _alike(model, widths)
    # Beyond these radii a taper wraps round, and is no longer positive definite.
    quarters = [axis.size * axis.step / 4 if axis.periodic else np.inf for axis in grid.axes]
    if model.is_silent:
        radii = np.maximum(radii, np.minimum(_WITHOUT_NOISE ** (1 / len(steps)) * radii, quarters))
    # An analysis correlates the errors across a footprint, so the taper must reach that far.
    for one in problem.measurements.values():
        for group in groups if one.footprint else ():
            if one.value.names.intersection(model.variables[i] for i in group):
                radii[group] = np.maximum(radii[group], np.divide(one.footprint, 2))
    if len(groups) > 1:  # the variance of a sum of two fields could then be negative
        radii = np.minimum(radii, quarters)
    return rounded(model, radii)


def _declared_widths(model: Model, least: Floats) -> Floats:
    """Return widths by (variable, axis) from the model's lengths, or the longest if it has none."""
    lengths = model.lengths_of({**model.initial_lengths, **model.noise_lengths})
    lengths[model.is_scalar] = 0.0
    lengths[~lengths.any(axis=1)] = lengths.max(axis=0)
    widths = np.maximum(math.sqrt(math.pi) * lengths, least)
    for group in _alike(model, widths):
        widths[group] = widths[group].max(axis=0)
    return widths


def _alike(model: Model, widths: Floats) -> list[Integers]:
    """Group the fields whose widths are alike, since the taper between two radii is below 1.

    A field whose width is not known joins the widest group.
    """
    sizes = np.log(widths).mean(axis=1)
    sizes = np.nan_to_num(sizes, nan=np.fmax.reduce(sizes[~model.is_scalar], initial=-1e300))
    fields = np.flatnonzero(~model.is_scalar)
    order = fields[sizes[fields].argsort()]
    groups = np.split(order, 1 + np.flatnonzero(np.diff(sizes[order]) > math.log(_SEPARATE)))
    return [np.sort(group) for group in groups]


def _measured_widths(problem: Problem, radii: Floats) -> Floats:
    """Return the integral of the squared correlation by (variable, axis), from a pilot run."""
    model = problem.model
    measured = np.flatnonzero(np.isfinite(problem.columns(problem.roles.effects)).any(axis=1))
    last = max(measured[:_PILOT_TIMES][-1], 1)
    opening = problem.at_rows(np.arange(last + 1)).with_totals()
    index = model.variables.index
    radius: Radii = {name: tuple(radii[index(name)]) for name in own_fields(model)}
    settings = Settings(members=_PILOT_MEMBERS, radius=radius)
    run = Filter(
        opening, choose_field_integrator(make_plan(opening, settings, np.uint64(0)), opening)
    )
    tape = run.blank_tape(2)
    run.begin(tape)
    found = []
    for k in range(last):
        forecast = run.forecast_ahead(k, tape) if 2 * k >= last - 1 else None
        run.advance(k, k + 1, tape)
        if forecast is not None:
            # Dense observations narrow the correlation of one field, which then needs a smaller
            # radius. Where they measure a sum of two scales, they widen that of the narrower one.
            analysis = run.ensemble.state[:, :_PILOT_MEMBERS]
            found.append(np.fmin(_widths(model, forecast), _widths(model, analysis)))
    widths = np.ma.masked_invalid(found).mean(axis=0)
    for group in _alike(model, widths.filled(np.nan)):
        widths[group] = widths[group].mean(axis=0)
    return np.asarray(widths.filled(0.0))


def _widths(model: Model, members: Floats) -> Floats:
    """Return the widths of these members' correlations, as (variable, axis)."""
    assert model.grid
    units = model.unpacked(unit_anomalies(members[: model.size]).T)
    axes = list(enumerate(model.grid.axes, 1))
    return np.array([[_width(one, a, axis) for a, axis in axes] for one in units.swapaxes(0, 1)])


def _width(units: Floats, along: int, axis: Axis) -> float:
    """`units` are (member, *axes), with products that sum to correlations. NaN means no spread."""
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
    return (width + before) * axis.step if uncertain else math.nan
