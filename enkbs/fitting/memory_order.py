"""Choose how many variables hold the past for each delay in continuous time.

An order is enough if twice as many would hardly change the filter's predictions of the record.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enkbs.assimilation.likelihood import Run, Wanted
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.likelihood import FilterLikelihood
from enkbs.errors import EnkbsError, listing, warn
from enkbs.fitting.information import information_at

ORDERS = 8, 16, 32
_ROWS = 2000  # of the records, on which two orders are compared
# The squared changes of the predictions, in their standard deviations, may sum to the first number.
# No estimate then moves by more than a standard error. A long record is allowed the second, RMS.
_ALLOWED_SUM, _ALLOWED_RMS = 1.0, 0.05


def with_order(problems: Sequence[Problem], order: int) -> list[Problem]:
    return [one.with_model(replace(one.model, memory_order=order)) for one in problems]


def enough_memory(problems: Sequence[Problem], least: int = ORDERS[0]) -> tuple[int, str]:
    """Return the lowest order that is enough, or else the highest and a warning."""
    model = problems[0].model
    delays = [one.name for one in model.delays if one.source.text not in model.inputs]
    if model.step or not delays:
        return least, ""
    problems, order = _first_rows(problems), least
    try:
        run = _run(problems, order)
        for order in (one for one in ORDERS if one >= least):
            finer = _run(problems, 2 * order)
            count = np.count_nonzero(run.variances > 0)
            excess = _distance(run, finer) - max(_ALLOWED_SUM, _ALLOWED_RMS**2 * count)
            # Two ensembles also differ by their sampling errors.
            if excess <= 0 or excess <= 2 * _distance(run, _run(problems, order, key=1)):
                return order, ""
            change, run = np.sqrt(_distance(run, finer) / count), finer
    except EnkbsError:  # the run itself will say what is wrong
        return order, ""
    return order, (
        f"{order} hidden variables are too few to hold the past for {listing(delays)}: twice as "
        f"many would move the predictions by {change:.2g} standard deviations. The delayed value "
        "jumps or is rough within the lag, so the results are approximate. In a map, which has "
        "`step` and `next`, a delay is exact."
    )


def with_enough_memory(problems: Sequence[Problem]) -> list[Problem]:
    if not problems[0].model.delays:
        return list(problems)
    order, doubt = enough_memory(problems)
    if doubt:
        warn(doubt)
    return with_order(problems, order)


def _first_rows(problems: Sequence[Problem]) -> list[Problem]:
    found, left = [], _ROWS
    for problem in problems:
        measured = np.flatnonzero(np.isfinite(problem.columns(problem.roles.observed)).any(axis=1))
        last = measured[:left].max(initial=0)
        if last > 0:
            found.append(problem.at_rows(np.arange(last + 1)))
        left -= len(measured[:left])
    return found or list(problems)


def _run(problems: Sequence[Problem], order: int, key: int = 0) -> Run:
    likelihood = FilterLikelihood(with_order(problems, order), Wanted(), np.uint64(key << 32))
    return likelihood.run({}, np.zeros(len(problems[0].model.variables)))


def _distance(run: Run, other: Run) -> float:
    """This is twice the relative entropy between their predictions, to second order."""
    return float(np.nansum(information_at(run).change(other) ** 2))
