"""What an estimate says that each measurement should read, where that is not just a variable."""

from typing import Any

import numpy as np

from enkbs.assimilation.results.recording import Layout, Output, within
from enkbs.base.arrays import Floats
from enkbs.models.evaluation import value_of


class Predictions:
    """Gathers the mean and spread of every observed column's `value`, without its error."""

    def __init__(self, layout: Layout, output: Output) -> None:
        self.layout = layout
        self.measurements = layout.problem.measurements
        derived = any(one.variable is None for one in self.measurements.values())
        self.wanted = output.verify and derived and not layout.problem.model.grid
        self.kept = layout.rows[:: output.thin]
        shape = len(self.kept) if self.wanted else 0, len(self.measurements)
        self.mean, self.std = np.full((2, *shape), np.nan)

    def add(self, first: int, members: Floats) -> None:
        """Record the predictions of members that are laid out as (point, variable, member)."""
        if not self.wanted:
            return
        problem = self.layout.problem
        model = problem.model
        part = within(self.kept, first, first + len(members))
        points = self.kept[part]
        states = np.repeat(problem.states(points)[..., None], members.shape[2], axis=2)
        rows = model.rows(self.layout.variables)
        states[:, rows] = members[points - first].clip(*model.limits[:, rows, None])
        given = dict(zip(model.row_names, states.swapaxes(0, 1), strict=True))
        given |= {"t": problem.time[points, None], **model.parameters}
        for j, measurement in enumerate(self.measurements.values()):
            values = np.broadcast_to(value_of(measurement.value, given), states[:, 0].shape)
            values = np.ma.masked_invalid(values)
            self.mean[part, j] = values.mean(axis=1).filled(np.nan)
            self.std[part, j] = values.std(axis=1, ddof=1).filled(np.nan)

    def arrays(self, stage: str) -> dict[str, Any]:
        if not self.wanted:
            return {}
        along = "time", "observed"
        return {f"{stage}_fitted": (along, self.mean), f"{stage}_fitted_std": (along, self.std)}
