"""Random events, each of which is an affine map of the state."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crosscheck import posing


class Event(NamedTuple):
    """The state x becomes matrix·x + amount·gains."""

    kind: str
    matrix: np.ndarray
    gains: np.ndarray
    amounts: dict  # by time


class Events(NamedTuple):
    events: list

    @property
    def times(self):
        return [time for one in self.events for time in one.amounts]

    @property
    def description(self):
        return "".join(f", {one.kind}" for one in self.events)

    def before(self, steps):
        """Return these steps with the events at their start applied first, in the listed order."""

        def with_events(start, stop):
            move, push, noise = steps(start, stop)
            for one in reversed(self.events):
                if start in one.amounts:
                    own = slice(len(one.gains))
                    push = push + move[:, own] @ one.gains * one.amounts[start]
                    move = move.copy()
                    move[:, own] = move[:, own] @ one.matrix
            return move, push, noise

        return with_events

    def declared(self, names, units):
        """Return the model's `events`, for variables in these units."""
        found = {}
        for i, one in enumerate(self.events):
            scaled = units[:, None] * one.matrix / units
            changed = (one.matrix != np.eye(len(units))).any(axis=1) | (one.gains != 0)
            found[f"e{i}"] = {
                names[j]: posing.weighted_sum(
                    [*scaled[j], one.gains[j] * units[j]], [*names, f"e{i}"]
                )
                for j in np.flatnonzero(changed)
            }
        return found

    def added_to(self, table, clock):
        """Each amount stands in just one of the rows of its time."""
        for i, one in enumerate(self.events):
            amounts = pd.Series(one.amounts.values(), clock.time(list(one.amounts)))
            table[f"e{i}"] = table["time"].map(amounts).mask(table["time"].duplicated())
        return table


NO_EVENTS = Events([])


def draw_events(random, size, rows, between):
    """Each falls on a row or, with the chance `between`, at a time of its own."""
    events = []
    for kind in random.choice(["dose", "harvest", "reset", "mixing"], random.integers(1, 3)):
        matrix, gains, changed = np.eye(size), np.zeros(size), random.integers(size)
        if kind in ("dose", "reset"):
            gains[changed] = random.normal()
        if kind in ("harvest", "reset"):
            matrix[changed, changed] = random.uniform(0.05, 0.9) * (kind == "harvest")
        if kind == "mixing":
            matrix = random.normal(size=(size, size)) / np.sqrt(size)
        times = random.choice(rows, 3)
        times = np.where(random.random(3) < between, random.uniform(0, rows[-1], 3), times)
        amounts = random.choice([0, 1, 3.5], 3, p=[0.2, 0.4, 0.4])
        events.append(Event(str(kind), matrix, gains, dict(zip(times, amounts, strict=True))))
    return Events(events)
