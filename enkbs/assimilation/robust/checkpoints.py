"""The filter's states as an artifact holds them, and as a later run resumes from one."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from enkbs.assimilation.plan.stages import Plan
from enkbs.assimilation.problem.past import Past
from enkbs.assimilation.robust.filter import FilterState
from enkbs.errors import InputError

_DIMENSIONS = {
    "members": ("row", "member"),
    "deferred": ("model_variable",),
    "retained": ("model_variable",),
    "nonlinear": ("nonlinear",),
    "bias": ("model_variable",),
    "propagator": ("propagator",),
    "redraw": ("redraw",),
    "adaptation": ("adaptation",),
}


def saved_checkpoints(states: Sequence[FilterState], plan: Plan) -> dict[str, xr.Variable]:
    saved = {
        name: xr.Variable(("checkpoint", *along), np.stack([getattr(one, name) for one in states]))
        for name, along in _DIMENSIONS.items()
    }
    return saved | {"stiff": xr.Variable("checkpoint", np.full(len(states), plan.stiff))}


def read_checkpoints(saved: Mapping[str, xr.Variable]) -> list[FilterState]:
    if {*saved, "adaptation"} != {*_DIMENSIONS, "stiff"}:
        raise InputError("This filter was saved by another release or scheme. Run it again.")
    arrays = (saved[name].values for name in FilterState._fields if name in saved)
    return [FilterState(*parts) for parts in zip(*arrays, strict=True)]


def was_stiff(saved: Mapping[str, xr.Variable]) -> bool:
    return bool(saved["stiff"][0])


def as_past(state: FilterState, plan: Plan, row: int, log_likelihood: float) -> Past:
    """Describe the state at this row of the record, so that a later run can resume from it."""
    return Past(
        origin=plan.forcing.origin,
        intervals=plan.forcing.before + row,
        log_likelihood=log_likelihood,
        key=int(plan.key),
        stiff=plan.stiff,
        state=state._asdict(),
    )
