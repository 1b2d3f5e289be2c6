"""Fewer members for a long record, if a trial on its start shows that they give the same estimates.

The model alone does not tell. With 8 members, Lorenz-63 loses nothing if it is measured every 0.02,
and has over twice the error if every 0.25.
"""

from contextlib import suppress

import numpy as np

from enkbs.assimilation.particles.genealogy import apart
from enkbs.assimilation.problem.past import Past
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.moments import filter_moments
from enkbs.assimilation.robust.plan import members_to_whiten
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import EnkbsError
from enkbs.kernels.simd import padded

_LONG, _TRIAL = 10_000, 500  # times
_ALIKE = 0.05  # spreads, RMS over the trial
_LONGER = 2.0  # than in the trial, for a later gap to be one of which it says nothing


def economised(problem: Problem, settings: Settings, smoothing: bool) -> Settings:
    """With just enough members to whiten, if those will do."""
    if len(problem.time) < _LONG or settings.radius or not _start_is_typical(problem):
        return settings
    members = max(padded(members_to_whiten(problem.model, stiff=True)), 8)
    if 2 * members > settings.members:
        return settings
    few = settings.model_copy(update={"members": members})
    with suppress(EnkbsError):  # the run itself will say what is wrong
        start = problem.at_rows(np.arange(_TRIAL))
        usual, other = (filter_moments(start, one, 0, smoothing) for one in (settings, few))
        if usual.size and apart(usual, other).max() < _ALIKE:
            return few
    return settings


def with_members(past: Past, count: int) -> Past:
    """With so many, of the same mean and covariance. A resumed run may need them all again."""
    members = past.state["members"]
    few = members.shape[1]
    normals = np.random.default_rng(past.key).standard_normal((count, few))
    mixing = np.linalg.qr(normals - normals.mean(axis=0)).Q.T * np.sqrt((count - 1) / (few - 1))
    offsets = members - members[:, :1]  # so that what is known exactly stays so
    mean = offsets.mean(axis=1, keepdims=True)
    many = members[:, :1] + (mean + (offsets - mean) @ mixing)
    return past._replace(state={**past.state, "members": many})


def _start_is_typical(problem: Problem) -> bool:
    """Whether nothing is known to change later on, and noise keeps the filter from losing track."""
    model = problem.model
    if model.step or model.grid or model.inputs or model.bounds or model.is_silent:
        return False
    if not problem.is_gaussian or any(one.total for one in problem.measurements.values()):
        return False
    names = model.drift.names.union(
        getattr(model.noise, "names", ()), *(one.names for one in problem.measurements.values())
    )
    present = np.isfinite(problem.columns(problem.roles.observed)).T
    return "t" not in names and all(
        _longest_gap(problem.time, one)
        <= _LONGER * _longest_gap(problem.time[:_TRIAL], one[:_TRIAL])
        for one in present
    )


def _longest_gap(time: Floats, present: np.ndarray) -> float:
    """A forecast counts as one."""
    return float(np.diff(time[present], prepend=time[0], append=time[-1]).max())
