"""Events, which change the members at a time of the record, just after its analysis."""

from typing import NamedTuple

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.problem.checks import undefined_remedy
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Counts, Floats, Matrix, RowNumbers, Vector
from enkbs.errors import DivergenceError
from enkbs.kernels.jit import routine
from enkbs.kernels.parts import part
from enkbs.kernels.rows import aligned, copy
from enkbs.models.fields import Call, Field, evaluate


@part
class Events(NamedTuple):
    due: Matrix  # (time, event): 1 where the event happens
    addresses: Counts  # of each event's field, which has a row for each that the event changes
    parameters: Vector
    firsts: Counts  # where each event's rows begin among those below, and then their number
    rows: RowNumbers
    new: Matrix  # room for the rows of a field

    @routine
    def apply(self, ensemble: Ensemble, k: int) -> bool:
        """Apply the events of time k, in the model's order. Return whether there were any."""
        happened = False
        for event in range(self.addresses.size):
            if self.due[k, event]:
                call = Call(self.addresses[event], self.parameters)
                evaluate(call, ensemble.time[0], ensemble.state, self.new)
                for i in range(self.firsts[event], self.firsts[event + 1]):
                    copy(ensemble.state, self.rows[i], self.new, i - self.firsts[event])
                ensemble.confine(ensemble.state)
                happened = True
        return happened

    def for_members(self, ensemble: Ensemble) -> "Events":
        return self._replace(new=aligned(len(self.rows), ensemble.state.shape[1]))


def read_events(problem: Problem) -> tuple[Events, list[Field]]:
    """Return the events, and the fields whose machine code must outlive them."""
    model = problem.model
    fields = [model.compiled(list(changes.values())) for changes in model.events.values()]
    events = Events(
        due=np.ascontiguousarray(problem.events_due(), float),
        addresses=np.array([field.address for field in fields], np.int64),
        parameters=model.values,
        firsts=np.cumsum([0, *(field.rows for field in fields)], dtype=np.int64),
        rows=model.rows(name for changes in model.events.values() for name in changes),
        new=np.empty((0, 0)),
    )
    return events, fields


def event_failure(problem: Problem, state: Floats, k: int) -> DivergenceError | None:
    """Explain why the members are not finite, if an event of time k changed such a variable."""
    model, time = problem.model, float(problem.time[k])
    for (column, changes), is_due in zip(
        model.events.items(), problem.events_due()[k], strict=True
    ):
        for name, new in changes.items() if is_due else ():
            if not np.isfinite(state[model.rows([name])]).all():
                where = f"the event {column}"
                remedy = undefined_remedy(model, new, where, time, state)
                return DivergenceError("filter", time, name, remedy or f"Check {where}.")
    return None
