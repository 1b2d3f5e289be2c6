"""Forecasts from every time of a record, which are forked from one pass of the filter."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from enkbs.assimilation.forecast.deferral import plan_deferral
from enkbs.assimilation.plan.integrator import plan_run, retry_if_stiff
from enkbs.assimilation.plan.stages import Plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.filter import Filter
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Settings
from enkbs.kernels.interfaces import linked
from enkbs.verification.observer import Observer, Scored, scored_cells

_SLACK = 0.15  # of the usual interval: clocks jitter, and a month may be 10% shorter than another
_BATCH = 2**18  # numbers of the forecast members that are scored together


def origins(problem: Problem, leads: Floats, first: float) -> Integers:
    """Return the row from which each row is forecast at each lead, or −1 if there is none.

    That is the last row with any value that is about the lead earlier, or more, from `first` on.
    """
    time = problem.time
    rows = np.flatnonzero(problem.has_observation())
    slack = _SLACK * np.minimum(leads, np.median(np.diff(time[rows])) if len(rows) > 1 else 0)
    rows = rows[time[rows] >= first]
    latest = time[rows].searchsorted(time[:, None] - leads + slack, "right") - 1
    return np.append(rows, -1)[latest]


def forecast(
    problem: Problem,
    settings: Settings,
    key: np.uint64,
    threads: int,
    issued: Integers,
    leads: Floats,
    report: Callable[[float], None],
) -> list[Scored]:
    """Score every value that has an origin in `issued`, which is (row, lead)."""
    problem = problem.expanded()
    observer, columns = Observer(problem), problem.roles.observed
    values, layout = scored_cells(problem, columns), problem.reading_layout
    has_values = layout.sums(np.isfinite(values).sum(axis=1)) > 0
    rows, numbers = np.nonzero((issued >= 0) & has_values[:, None])
    order = np.lexsort([rows, issued[rows, numbers]])
    rows, numbers = rows[order], numbers[order]
    starts = issued[rows, numbers]

    def run(plan: Plan) -> list[Scored]:
        found, random, first = [], np.random.default_rng(0), 0
        for states in _forked(problem, plan, starts, rows):
            some, readings = layout.select(rows[first : first + len(states)])
            for j, column in enumerate(columns):
                present = np.isfinite(values[readings, j])
                own, which = readings[present], some.rows[present]
                scores = observer.predict(column, own, states, which).scores(values[own, j], random)
                cases = first + which
                found.append(Scored(column, leads[numbers[cases]], own, starts[cases], *scores))
            first += len(states)
            report(first / len(rows))
        return found

    return retry_if_stiff(run, plan_run(problem, settings, key, threads), problem)


def _forked(problem: Problem, plan: Plan, starts: Integers, rows: Integers) -> Iterator[Floats]:
    """Yield the members for each pair of a start and a row, in batches as (pair, row, member)."""
    main = Filter(problem, plan)
    # The filter may defer noise until an exact value comes, but a forecast has none to wait for.
    fork = Filter(problem, replace(plan, deferral=plan_deferral(problem, [])))
    tape, sensors, ensemble = main.blank_tape(2), plan.sensors, fork.ensemble
    regression = linked(tape.regression, Regression)
    main.begin(tape)
    reached, origin, now, batch = 0, -1, 0, []
    for start, row in zip(starts.tolist(), rows.tolist(), strict=True):
        if start != origin:
            for k in range(reached, start):
                main.advance(k, k + 1, tape)
            fork.restore(main.save())
            reached = origin = now = start
        while now < row:
            if now > origin:
                ensemble.state[sensors.total_rows[sensors.restarts[now]]] = 0.0
            now += 1
            fork.forecaster.advance(fork.analyser.stage, regression, now)
        batch.append(ensemble.state[: problem.model.size, : ensemble.members].copy())
        if len(batch) * batch[0].size >= _BATCH:
            yield np.array(batch)
            batch = []
    if batch:
        yield np.array(batch)
