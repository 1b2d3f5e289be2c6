"""Checks on columns of counts and of totals."""

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.errors import InputError, warn
from enkbs.models.expressions import Operation

_SMALL = 10  # a count, below which a Gaussian error biases the estimates


def check_counts(problem: Problem, name: str) -> None:
    one = problem.measurements[name]
    rooted = one.error.program[-1] == Operation("sqrt", 1)
    if not (one.family.counts or rooted or one.total):
        return
    values = problem.readings([name])[:, 0]
    present = values[np.isfinite(values)]
    if one.total and np.nan_to_num(values[problem.reading_layout.at(0)]).any():
        raise InputError(
            f"{name} is a total, but its first value, at t = {problem.time[0]:g}, covers no time. "
            "Give the model a `start` at the beginning of that period."
        )
    if one.family.counts:
        wrong = np.isfinite(values) & ((values < 0) | (values != np.rint(values)))
        _refuse(problem, name, values, wrong, "a count is a whole number, and not negative")
    elif rooted and not one.log and one.full_error.names & set(problem.model.variables):
        are_counts = present.size and (present == np.rint(np.abs(present))).all()
        if are_counts and np.quantile(present, 0.1) < _SMALL:
            warn(
                f"{name} has small counts, for which a Gaussian error gives biased estimates and "
                "intervals that are too narrow. Write `distribution: poisson` in place of its "
                "error."
            )
    if one.distribution == "binomial":
        _check_trials(problem, name, values)


def _check_trials(problem: Problem, name: str, values: Floats) -> None:
    _refuse(problem, name, values, values > problem.trials(name), "that is more than its trials")
    read = problem.measurements[name].full_shape.names
    for column in sorted(read & problem.model.inputs.keys()):
        own = problem.readings([column])[:, 0]
        if (held := np.isfinite(values) & np.isnan(own)).any() and np.nanstd(own) > 0:
            warn(
                f"{column} is missing beside {held.sum()} value(s) of {name}, first at "
                f"t = {problem.time_of(held.argmax()):g}, so an earlier number of trials is used."
            )


def _refuse(problem: Problem, name: str, values: Floats, wrong: Flags, reason: str) -> None:
    if wrong.any():
        k = wrong.argmax()
        raise InputError(f"{name} is {values[k]:g} at t = {problem.time_of(k):g}, but {reason}.")
