"""Escape local optima: extra process noise lets the filter track under any parameters.

The likelihood is then close to that of one step at a time, which has few optima. The noise is
taken away in stages, and each starts from the best of the one before.
"""

from collections.abc import Sequence

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.errors import EnkbsError
from enkbs.fitting.scoring import FisherScoring
from enkbs.fitting.space import Space

STAGES = 1.0, 0.3, 0.1, 0.03  # the extra noise, as shares of a variable's usual increment
_RELATIVE = 1.0  # the spread of a positive variable's logarithm
_ITERATIONS = 6  # in a stage
_MAX_INCREMENT = 0.4  # a long record is thinned until its increments near this share of its spread
_ROWS = 3000  # the size of a subsample


def anneal(optimiser: FisherScoring, space: Space, values: Floats, spreads: Flags) -> Floats:
    """Return the values after the last stage. The `spreads` are held, or they would fall to 0."""
    movable = space.holding(spreads)
    problems = optimiser.likelihood.problems
    hidden_sizes = None
    wanted = movable.directions.size and not all(map(_is_fully_observed, problems))
    has_intervals = any(len(problem.time) > 1 for problem in problems)
    for share in STAGES if wanted and has_intervals else ():
        extra = extra_noise(problems, share, hidden_sizes)
        model = problems[0].model
        own = model.noise_sizes / np.sqrt(model.step.dt if model.step else 1.0)
        if optimiser.budget <= 1:
            break
        if share < STAGES[0] and (extra <= own).all():
            break  # the model's own noise has taken over
        try:
            point = optimiser.start(space, values, extra)
            tolerance = 1 + 2e-3 * np.count_nonzero(point.run.variances > 0)
            for _ in range(min(_ITERATIONS, optimiser.budget - 1)):
                before, optimum = point, optimiser.maximise(movable, point, tolerance, 1)
                point = optimum.point
                if optimum.converged or point.log_posterior < before.log_posterior + tolerance:
                    break
        except EnkbsError:  # too much noise can drive members where the model is unstable
            continue
        values = point.values
        hidden_sizes = point.run.sizes
    return values


def _is_fully_observed(problem: Problem) -> bool:
    """Tell whether every variable has process noise and is always observed without error."""
    return not problem.estimated() and bool(problem.model.noisy.all())


def extra_noise(problems: Sequence[Problem], share: float, seen: Floats | None = None) -> Floats:
    """Return the extra process noise of each variable, as a share of its usual increment.

    A hidden variable takes its scale from the initial distribution, or from `seen` if that is less.
    """
    model = problems[0].model
    guessed = np.maximum(model.initial_std, np.abs(model.initial_mean))
    guessed = guessed.reshape(len(model.variables), -1).mean(axis=1)
    if seen is not None:
        guessed = np.minimum(guessed, seen)
    measured = _observed_spreads(problems)
    sizes = np.where(np.isfinite(measured), measured, guessed)
    sizes[problems[0].positive_variables()] = _RELATIVE
    interval = np.median(np.concatenate([np.diff(problem.time) for problem in problems]))
    return share * _relative_increment(problems) * sizes / np.sqrt(interval)


def subsampled(problems: Sequence[Problem]) -> Sequence[Problem]:
    """Thin and shorten long records, keeping enough to come near the best optimum."""
    rows = sum(len(problem.time) for problem in problems)
    if rows <= 2 * _ROWS:
        return problems
    every = 1
    # A total covers the time since the last one, so none can be left out.
    totals = any(one.total for one in problems[0].measurements.values())
    while not totals and rows // every > 2 * _ROWS:
        if _relative_increment(problems, 2 * every) >= _MAX_INCREMENT:
            break
        every *= 2
    chosen = []
    for problem in problems:
        present = problem.has_observation()
        kept = np.flatnonzero(present)[::every][: max(_ROWS // len(problems), 50)]
        chosen.append(problem.at_rows(np.union1d([0], kept)) if len(kept) > 2 else problem)
    return chosen


def _columns(problems: Sequence[Problem]) -> dict[str, list[Floats]]:
    """Return the observations of each column, record by record, without the missing ones.

    On a grid, those of one site follow each other.
    """
    found: dict[str, list[Floats]] = {}
    for problem in problems:
        names = problem.roles.observed
        table = problem.columns(names)
        if problem.model.grid:
            table = problem.readings(names)[np.lexsort(problem.readings(problem.model.axes).T)]
        for name, column in zip(names, table.T, strict=True):
            found.setdefault(name, []).append(column[np.isfinite(column)])
    return found


def _relative_increment(problems: Sequence[Problem], every: int = 1) -> float:
    """Return the usual increment of a column over so many rows, over its spread; at most 1."""
    increments = []
    for parts in _columns(problems).values():
        moves = np.concatenate([np.diff(part[::every]) for part in parts])
        if moves.any():
            increments.append(np.sqrt(np.mean(moves**2)) / np.concatenate(parts).std())
    return min(float(np.median(increments)), 1.0) if increments else 1.0


def _observed_spreads(problems: Sequence[Problem]) -> Floats:
    """Return the spread of each variable's direct observations, or NaN if it has none."""
    model = problems[0].model
    measurements = {name: one for problem in problems for name, one in problem.measurements.items()}
    sizes = np.full(len(model.variables), np.nan)
    for name, parts in _columns(problems).items():
        if variable := measurements[name].variable:
            sizes[model.variables.index(variable)] = np.concatenate(parts).std()
    return sizes
