"""Choose how many variables hold the past for each delay in continuous time.

An order is enough if twice as many would hardly change the filter's predictions of the record,
or its estimates at the times that have no observation, such as those of a forecast.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.likelihood import Run, Wanted
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust
from enkbs.assimilation.robust.likelihood import FilterLikelihood
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import EnkbsError, listing, quietly, warn
from enkbs.fitting.information import information_at
from enkbs.noise.streams import NumpyStream

ORDERS = 8, 16, 32
_ROWS = 2000  # of the records, on which two orders are compared
# The squared changes of the predictions, in their standard deviations, may sum to this number. No
# estimate then moves by more than a standard error. A long record is allowed an RMS instead.
_ALLOWED_SUM = 1.0
_ALLOWED_RMS = np.array([0.05, 0.2])  # at the observations, and between them, where no fit looks
_LEAST_SPREAD = 0.01  # of an estimate's range, since a model without noise may have no spread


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
        run = _predict(problems, order)
        for order in (one for one in ORDERS if one >= least):
            finer = _predict(problems, 2 * order)
            distances, counts = _distances(run, finer)
            excess = distances - np.maximum(_ALLOWED_SUM, _ALLOWED_RMS**2 * counts)
            if (excess > 0).any():  # two ensembles also differ by their sampling errors
                excess -= 2 * _distances(run, _predict(problems, order, key=1))[0]
            if not (excess > 0).any():
                return order, ""
            change, run = np.sqrt(distances / counts.clip(1))[excess > 0].max(), finer
    except EnkbsError:  # the run itself will say what is wrong
        return order, ""
    return order, (
        f"{order} further variables are too few to hold the past for {listing(delays)}: twice as "
        f"many would move the predictions by {change:.2g} standard deviations. The delayed value "
        "jumps or is rough within the lag, so the results are approximate. In a map, which has "
        "`step` and `next`, a delay is exact."
    )


def with_resumed_memory(problem: Problem, order: int) -> Problem:
    """A resumed run must keep the earlier order, which was chosen without its own events."""
    model = problem.model
    delayed = {name for one in model.delays for name in one.source.names}
    jumps = [
        name
        for name, changes in model.events.items()
        if delayed & changes.keys() and name in problem.record["variable"].values
    ]
    if jumps and not model.step and np.isfinite(problem.columns(jumps)).any():
        warn(
            f"The event {listing(jumps)} makes a delayed variable jump. A resumed run cannot check "
            f"whether its {order} further variables hold such a past, so it may be inaccurate. "
            "Smooth the whole record in one run instead."
        )
    return with_order([problem], order)[0]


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
        measured = np.flatnonzero(problem.has_observation())
        last = measured[left] if len(measured) > left else len(problem.time) - 1
        if left > 0 and last > 0:
            found.append(problem.at_rows(np.arange(last + 1)))
        left -= len(measured[:left])
    return found or list(problems)


class _Predictions(NamedTuple):
    run: Run
    means: Floats  # of the variables and of the measured values, at times without an observation
    spreads: Floats


def _predict(problems: Sequence[Problem], order: int, key: int = 0) -> _Predictions:
    problems = with_order(problems, order)
    likelihood = FilterLikelihood(problems, Wanted(), np.uint64(key << 32))
    run = likelihood.run({}, np.zeros(len(problems[0].model.variables)))
    means, spreads = [np.empty(0)], [np.empty(0)]
    for problem in (one for one in problems if not one.has_observation().all()):
        with quietly():
            estimator = Robust(problem, likelihood.settings, NumpyStream(key))
            found = estimator.filter(Output(verify=True)).estimates
        gaps = ~problem.has_observation()
        for kind in (one for one in ("filter", "filter_fitted") if f"{one}_std" in found):
            mean = found[kind if kind in found else f"{kind}_mean"].values
            least = _LEAST_SPREAD * np.ptp(mean, axis=0) + 1e-300
            means.append(mean[gaps].ravel())
            spreads.append(np.maximum(found[f"{kind}_std"].values, least)[gaps].ravel())
    return _Predictions(run, np.concatenate(means), np.concatenate(spreads))


def _distances(one: _Predictions, other: _Predictions) -> tuple[Floats, Integers]:
    """Return the sums of the squared changes and their counts: at the observations, and between.

    The first sum is twice the relative entropy between the predictions, to second order.
    """
    observed = np.nansum(information_at(one.run).change(other.run) ** 2)
    between = np.nansum(((other.means - one.means) / one.spreads) ** 2)
    counts = np.count_nonzero(one.run.variances > 0), one.means.size
    return np.array([observed, between]), np.array(counts)
