"""What an estimate says that each measurement should read, where that is not just a variable."""

from typing import Any

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Layout, Output, within
from enkbs.base.arrays import Floats
from enkbs.models.evaluation import value_of


class Predictions:
    """It gathers the mean and spread of every observed column's `value`, without its error.

    A delayed value is read from the further variables of the `expanded` problem. The result lacks
    those, so it is given each member's prediction as well if it keeps the members.
    """

    def __init__(self, layout: Layout, output: Output, expanded: Problem, count: int = 0) -> None:
        self.problem = expanded
        declared = layout.problem.measurements.values()
        derived = any(one.variable is None for one in declared)
        self.wanted = output.verify and derived and not layout.problem.model.grid
        self.rows = expanded.model.rows(expanded.estimated() if self.wanted else ())
        self.kept = layout.rows[:: output.thin]
        shape = len(self.kept) if self.wanted else 0, len(declared)
        self.mean, self.std = np.full((2, *shape), np.nan)
        keeping = output.keep_members and any(one.value.has_delay for one in declared)
        self.members = np.full((*shape, count * keeping), np.nan)

    def add(self, first: int, members: Floats) -> None:
        """Record the predictions of members that are laid out as (point, variable, member)."""
        if not self.wanted:
            return
        problem, model, rows = self.problem, self.problem.model, self.rows
        part = within(self.kept, first, first + len(members))
        points = self.kept[part]
        states = np.repeat(problem.states(points)[..., None], members.shape[2], axis=2)
        states[:, rows] = members[points - first].clip(*model.limits[:, rows, None])
        given = dict(zip(model.row_names, states.swapaxes(0, 1), strict=True))
        given |= {"t": problem.time[points, None], **model.parameters}
        for j, measurement in enumerate((problem.measurements | problem.totals).values()):
            values = np.broadcast_to(value_of(measurement.value, given), states[:, 0].shape)
            self.members[part, j] = values.take(range(self.members.shape[2]), 1, mode="wrap")
            values = np.ma.masked_invalid(values)
            self.mean[part, j] = values.mean(axis=1).filled(np.nan)
            self.std[part, j] = values.std(axis=1, ddof=1).filled(np.nan)

    def arrays(self, stage: str) -> dict[str, Any]:
        if not self.wanted:
            return {}
        along = "time", "observed"
        found: dict[str, Any] = {
            f"{stage}_fitted": (along, self.mean),
            f"{stage}_fitted_std": (along, self.std),
        }
        if self.members.size:
            found[f"{stage}_fitted_members"] = (*along, "member"), self.members
        return found


class ForecastTotals:
    """It gathers what each total adds up between two kept times, once the record has ended.

    Before that, a total starts again from 0 as soon as it has been assimilated.
    """

    def __init__(self, layout: Layout, output: Output) -> None:
        problem = layout.problem
        names = problem.roles.observed
        totals = [name for name, one in problem.model.measurements.items() if one.total]
        self.wanted = bool(output.predicting and totals and not problem.model.grid)
        self.columns = {names.index(name): i for i, name in enumerate(totals) if name in names}
        self.layout, self.output, self.count = layout, output, len(totals)
        measured = np.isfinite(problem.columns(names)).any(axis=1) if self.wanted else [True]
        self.last = int(np.flatnonzero(measured).max(initial=0))
        self.sums: dict[int, Floats] = {}  # by time, (total, member)

    def add(self, first: int, members: Floats) -> None:
        """The totals are the last of the members' variables."""
        for k in range(max(first, self.last), first + len(members) if self.wanted else 0):
            self.sums.setdefault(k, members[k - first, -self.count :].copy())

    def arrays(self) -> dict[str, Any]:
        if not (self.wanted and self.sums):
            return {}
        thin, times = self.output.thin, self.layout.rows[:: self.output.thin].tolist()
        shape = len(times), len(self.layout.problem.roles.observed)
        count = self.sums[self.last].shape[1]
        moments = np.full((2, *shape), np.nan)
        members = np.full((*shape, count * self.output.keep_members), np.nan)
        for row, k in enumerate(times):
            for j, i in self.columns.items() if k - thin in self.sums and k in self.sums else ():
                # The members are drawn anew after the last analysis, so a sum cannot span it.
                if k - thin > self.last or not self.sums[self.last][i].any():
                    added = self.sums[k][i] - self.sums[k - thin][i]
                    moments[:, row, j] = added.mean(), added.std(ddof=1)
                    members[row, j] = added[: members.shape[2]]
        along = "time", "observed"
        found = {"filter_total_mean": (along, moments[0]), "filter_total_std": (along, moments[1])}
        return found | (
            {"filter_total_members": ((*along, "member"), members)} if members.size else {}
        )
