"""Escape local optima: extra noise lets the filter follow the record under any parameters.

The likelihood is then close to that of one step at a time, which has few optima. The noise is
taken away in stages, and each starts from the best of the one before.
"""

from collections.abc import Sequence

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import positions
from enkbs.base.arrays import Flags, Floats
from enkbs.errors import EnkbsError
from enkbs.fitting.scoring import FisherScoring
from enkbs.fitting.space import Space

STAGES = 1.0, 0.3, 0.1, 0.03  # of what a variable usually moves from one row to the next
_RELATIVE = 1.0  # the spread of a positive variable's logarithm
_ITERATIONS = 6  # in a stage
_PACE = 0.4  # of a column's spread from row to row: a finer record is thinned for the search
_ROWS = 3000  # and of a longer one, the search reads this many


def anneal(optimiser: FisherScoring, space: Space, values: Floats, spreads: Flags) -> Floats:
    """The values after the last stage. The `spreads` are held, or they would collapse to 0."""
    movable = space.holding(spreads)
    problems = optimiser.likelihood.problems
    hidden_sizes = None
    wanted = movable.directions.size and not all(map(_is_one_step_at_a_time, problems))
    for share in STAGES if wanted else ():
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
            iterations = min(_ITERATIONS, optimiser.budget - 1)
            point = optimiser.maximise(movable, point, tolerance, iterations).point
        except EnkbsError:  # too much noise can drive members where the model is unstable
            continue
        values = point.values
        hidden_sizes = point.run.sizes
    return values


def _is_one_step_at_a_time(problem: Problem) -> bool:
    """Whether every variable has noise, and is given exactly at every time."""
    return not problem.estimated() and bool(problem.model.noisy.all())


def extra_noise(problems: Sequence[Problem], share: float, seen: Floats | None = None) -> Floats:
    """By variable. One that is not measured takes its size from `initial`, or less if so `seen`."""
    model = problems[0].model
    guessed = np.maximum(model.initial_std, np.abs(model.initial_mean))
    guessed = guessed.reshape(len(model.variables), -1).mean(axis=1)
    if seen is not None:
        guessed = np.minimum(guessed, seen)
    measured = _measured_sizes(problems)
    sizes = np.where(np.isfinite(measured), measured, guessed)
    sizes[problems[0].positive_variables()] = _RELATIVE
    interval = np.median(np.concatenate([np.diff(problem.time) for problem in problems]))
    return share * _pace(problems) * sizes / np.sqrt(interval)


def subsampled(problems: Sequence[Problem]) -> Sequence[Problem]:
    """Less of the records, if they are long; enough to come near the best optimum."""
    rows = sum(len(problem.time) for problem in problems)
    if rows <= 2 * _ROWS:
        return problems
    every = 1
    # A total covers the time since the last one, so none can be left out.
    totals = any(one.total for one in problems[0].measurements.values())
    while not totals and rows // every > 2 * _ROWS and _pace(problems, 2 * every) < _PACE:
        every *= 2
    chosen = []
    for problem in problems:
        present = np.isfinite(problem.columns(problem.roles.observed)).any(axis=1)
        kept = np.flatnonzero(present)[::every][: max(_ROWS // len(problems), 50)]
        chosen.append(problem.at_rows(np.union1d([0], kept)) if len(kept) > 2 else problem)
    return chosen


def _columns(problems: Sequence[Problem]) -> dict[str, list[Floats]]:
    """The values of each observed column, record by record, without the missing ones.

    On a grid, those of one site follow each other.
    """
    found: dict[str, list[Floats]] = {}
    for problem in problems:
        names = problem.roles.observed
        table = problem.columns(names)
        if problem.model.grid:
            table = problem.readings(names)[np.lexsort(positions(problem).T)]
        for name, column in zip(names, table.T, strict=True):
            found.setdefault(name, []).append(column[np.isfinite(column)])
    return found


def _pace(problems: Sequence[Problem], every: int = 1) -> float:
    """How far a column usually moves in so many rows, over its spread; at most 1."""
    paces = []
    for parts in _columns(problems).values():
        moves = np.concatenate([np.diff(part[::every]) for part in parts])
        if moves.any():
            paces.append(np.sqrt(np.mean(moves**2)) / np.concatenate(parts).std())
    return min(float(np.median(paces)), 1.0) if paces else 1.0


def _measured_sizes(problems: Sequence[Problem]) -> Floats:
    """By variable, the spread of a column that measures it directly; NaN if none does."""
    model = problems[0].model
    measurements = {name: one for problem in problems for name, one in problem.measurements.items()}
    sizes = np.full(len(model.variables), np.nan)
    for name, parts in _columns(problems).items():
        if variable := measurements[name].variable:
            sizes[model.variables.index(variable)] = np.concatenate(parts).std()
    return sizes
