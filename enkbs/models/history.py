"""What a simulation does between its Euler steps: it applies events, and recalls its own past."""

from collections.abc import Sequence

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import DivergenceError, InputError
from enkbs.models.delays import Delay
from enkbs.models.evaluation import value_of
from enkbs.models.inputs import EVENT, InputSeries
from enkbs.models.model import Model


class Schedule:
    """It holds the events that are still to come."""

    def __init__(self, model: Model, inputs: InputSeries, rounding: float) -> None:
        self.model = model
        self.inputs = inputs
        self.times = inputs.times_of(model.events, EVENT)
        if (self.times < inputs.start - rounding).any():
            raise InputError(
                f"There is an event at t = {self.times[0]:g}, before the simulation starts at "
                f"t = {inputs.start:g}. Remove it, or give the model an earlier `start`."
            )

    @property
    def next(self) -> float:
        return float(self.times[0]) if self.times.size else np.inf

    def apply_until(self, time: float, state: Floats) -> Floats:
        """Return the variables after all the events before this time, from a whole state."""
        model = self.model
        while self.next < time:
            now, self.times = self.next, self.times[1:]
            given = dict(zip(self.inputs.kinds, self.inputs.at(np.array([now]))[0], strict=True))
            whole = np.append(state[: len(state) - len(given)], np.nan_to_num([*given.values()]))
            for column, changes in model.events.items():
                if np.isfinite(given[column]):
                    new = model.compiled(list(changes.values())).at_one(now, whole, model.values)
                    rows = model.rows(changes)
                    if not np.isfinite(new).all():
                        name = model.row_name(rows[np.argmin(np.isfinite(new))])
                        remedy = f"The event {column} is not defined there."
                        raise DivergenceError("simulation", now, name, remedy)
                    whole[rows] = new.clip(*model.limits[:, rows])
            state = whole
        return state[: model.size]


class History:
    """It keeps the recent values of each delay's source, and interpolates between them."""

    def __init__(self, model: Model, delays: Sequence[Delay]) -> None:
        self.model = model
        self.delays = delays
        self.lags = np.array([one.length(model.parameters, False) for one in delays])
        self.times = np.empty(0)
        self.values = np.empty((len(delays), 0))

    @property
    def horizon(self) -> float:
        """Every delayed value is known up to this time."""
        return float(self.times[-1] + self.lags.min()) if self.delays else np.inf

    def add(self, time: Floats, states: Floats) -> None:
        """Add states as (time, row), and forget those that no delay can reach from them."""
        if not self.delays:
            return
        model = self.model
        given = {"t": time, **model.parameters, **dict(zip(model.row_names, states.T, strict=True))}
        new = np.array([value_of(one.source, given) for one in self.delays])
        first = max(self.times.searchsorted(time[0] - self.lags.max()) - 2, 0)
        self.times = np.append(self.times[first:], time)
        self.values = np.hstack([self.values[:, first:], new])

    def at(self, time: Floats) -> Floats:
        """Return the delayed values as (time, delay)."""
        found = np.empty((len(time), len(self.delays)))
        for j, (delay, lag) in enumerate(zip(self.delays, self.lags, strict=True)):
            before = value_of(delay.before, self.model.parameters) if delay.before else None
            found[:, j] = np.interp(time - lag, self.times, self.values[j], left=before)
        return found
