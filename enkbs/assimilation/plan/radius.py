"""The localization radius that suits a model, where the user has given none."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from enkbs.assimilation.algebra.gaussians import unit_anomalies
from enkbs.assimilation.algebra.localization import located
from enkbs.assimilation.algebra.places import usual_spacing
from enkbs.assimilation.algebra.scales import own_fields, rounded
from enkbs.assimilation.plan.integrator import choose_field_integrator
from enkbs.assimilation.plan.stages import make_plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.filter import Filter
from enkbs.assimilation.robust.initial_ensemble import initial_members
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Radii, Settings
from enkbs.errors import EnkbsError
from enkbs.models.grids.grid import Grid, Located
from enkbs.models.model import Model

_NEIGHBOURS = 4.0  # a radius without a grid, in distances to the nearest other place
# By the number of axes: a radius for 40 members in widths of the correlation, and the least width.
_WIDTHS, _NARROWEST = (2.7, 1.5, 1.2), (2, 1, 1)
_USUAL_MEMBERS = 40
_WITHOUT_NOISE = 2.0  # times the volume within that radius, since errors then have few patterns
_SEPARATE = 3.0  # a ratio of widths, from which two fields get different radii
_PILOT_TIMES, _PILOT_MEMBERS = 12, 24
_PROBES = 1000  # points, whose correlations stand for all
_QUIET = 3  # distances in a row without correlation, after which none is sought


def choose_radius(problem: Problem, members: int) -> Radii | None:
    """On a grid, a field's radius is a few times its correlation width in a short pilot run."""
    model = problem.model
    if (grid := model.grid) is None:
        return float(f"{_NEIGHBOURS * usual_spacing(located(model)[0]):.2g}") or None
    steps = grid.spacing
    factor = _WIDTHS[len(steps) - 1] * (members / _USUAL_MEMBERS) ** 0.3
    widths = _declared_widths(model, 2 * steps)
    with suppress(EnkbsError):  # the run itself will say what is wrong
        widths = _measured_widths(problem, factor * widths)
    widths = np.maximum(widths, _NARROWEST[len(steps) - 1] * steps)
    radii, groups = factor * widths, _alike(model, widths)
    # Beyond these radii a taper wraps round, and is no longer positive definite.
    quarters = grid.rings / 4
    if model.is_silent:
        radii = np.maximum(radii, np.minimum(_WITHOUT_NOISE ** (1 / len(steps)) * radii, quarters))
    # An analysis correlates the errors across a footprint, so the taper must reach that far.
    for one in problem.measurements.values():
        for group in groups if one.footprint else ():
            if one.value.names.intersection(model.variables[i] for i in group):
                radii[group] = np.maximum(
                    radii[group], _one_on_sphere(grid, np.divide(one.footprint, 2), np.max)
                )
    if len(groups) > 1:  # the variance of a sum of two fields could then be negative
        radii = np.minimum(radii, quarters)
    return rounded(model, radii)


def _declared_widths(model: Model, least: Floats) -> Floats:
    """Return widths by (variable, axis) from the model's lengths, or the longest if it has none."""
    lengths = model.lengths_of({**model.initial_structure, **model.noise_structure})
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
    last = max(measured[:_PILOT_TIMES][-1], min(1, len(problem.time) - 1))
    opening = problem.at_rows(np.arange(last + 1)).expanded()
    index = model.variables.index
    radius: Radii = {name: tuple(radii[index(name)]) for name in own_fields(model)}
    settings = Settings(members=_PILOT_MEMBERS, radius=radius)
    run = Filter(
        opening, choose_field_integrator(make_plan(opening, settings, np.uint64(0)), opening)
    )
    tape = run.blank_tape(2)
    run.begin(tape)
    found, lags = [], _Lags(model)
    if not last:  # the only forecast is the start
        found.append(lags.widths(initial_members(model, run.plan).T))
    for k in range(last):
        forecast = run.forecast_ahead(k, tape) if 2 * k >= last - 1 else None
        run.advance(k, k + 1, tape)
        if forecast is not None:
            # Dense observations narrow the correlation of one field, which then needs a smaller
            # radius. Where they measure a sum of two scales, they widen that of the narrower one.
            analysis = run.ensemble.state[:, :_PILOT_MEMBERS]
            found.append(np.fmin(lags.widths(forecast), lags.widths(analysis)))
    widths = np.ma.masked_invalid(found).mean(axis=0)
    for group in _alike(model, widths.filled(np.nan)):
        widths[group] = widths[group].mean(axis=0)
    return np.asarray(widths.filled(0.0))


def _one_on_sphere(grid: Grid, values: Floats, combine: Callable[..., Any]) -> Floats:
    """The latitude and the longitude share a radius. The last dimension is the coordinates."""
    angles = np.isin(grid.names, grid.sphere)
    return (
        np.where(angles, combine(values[..., angles], -1, keepdims=True), values)
        if grid.sphere
        else values
    )


class _Lags:
    """It measures the correlation of members at distances along each coordinate."""

    def __init__(self, model: Model) -> None:
        assert model.grid
        self.model, self.grid = model, model.grid
        self.probes = np.random.default_rng(0).permutation(model.points)[:_PROBES]
        self.located: dict[tuple[int, int], Located] = {}

    def widths(self, members: Floats) -> Floats:
        """Return the widths of these members' correlations, as (variable, coordinate)."""
        fields = self.model.by_variable(unit_anomalies(members[: self.model.size]).T).swapaxes(0, 1)
        found = [[self._width(one, a) for a in range(len(self.grid.names))] for one in fields]
        return _one_on_sphere(self.grid, np.array(found), np.mean)

    def _width(self, units: Floats, along: int) -> float:
        """`units` are (member, point), with products that sum to correlations. NaN is no spread."""
        uncertain = np.square(units).sum(axis=0).mean()
        chance = 1 / (len(units) - 1)
        width, lag, before, quiet = 0.0, 0, 1.0, 0
        count = self.grid.counts[along]
        longest = count // 2 if np.isfinite(self.grid.rings[along]) else count - 1
        while uncertain and quiet < _QUIET and lag < longest:
            step = min(1 + lag // 4, longest - lag)
            lag += step
            if not (correlations := self._correlations(units, along, lag)).size:
                break
            now = (np.square(correlations).mean() / uncertain - chance) / (1 - chance)
            width += step * (before + now)  # to both sides
            quiet = quiet + 1 if now < chance / 2 else 0
            before = now
        return (width + before) * self.grid.spacing[along] if uncertain else math.nan

    def _correlations(self, units: Floats, along: int, lag: int) -> Floats:
        """In a box these are of all pairs. Elsewhere some points are paired with sites."""
        grid = self.grid
        if grid.is_box:
            units = np.moveaxis(grid.unpacked(units), 1 + along, -1)
            return np.asarray(np.einsum("m...,m...->...", units[..., lag:], units[..., :-lag]))
        if (along, lag) not in self.located:
            moved = grid.moved(grid.positions[self.probes], along, lag * grid.spacing[along])
            self.located[along, lag] = grid.locate(moved)
        located = self.located[along, lag]
        there = located.weights.take(located.site_of)
        others = unit_anomalies(there.of(units).T).T
        return np.asarray((units[:, self.probes] * others).sum(axis=0)[there.weights.any(axis=1)])
