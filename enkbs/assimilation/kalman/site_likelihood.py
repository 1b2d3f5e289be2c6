"""The exact likelihood of a linear model on a grid, from a Kalman filter on the sites alone."""

from collections.abc import Mapping, Sequence

import numpy as np

from enkbs.assimilation.kalman.likelihood import NUDGE, gaussian_run
from enkbs.assimilation.kalman.site_filter import SiteFilter, SiteRecord
from enkbs.assimilation.kalman.site_system import is_local_and_linear
from enkbs.assimilation.likelihood import Likelihood, Run, Wanted
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings


def site_likelihood(problems: Sequence[Problem], wanted: Wanted) -> Likelihood | None:
    """Return None if the model does not allow it, if it is too costly, or if members are wanted."""
    if (
        wanted.members
        or wanted.radius
        or wanted.substeps
        or not all(map(is_local_and_linear, problems))
    ):
        return None
    found = SiteLikelihood(problems)
    return found if all(record.is_affordable for record in found.records) else None


class SiteLikelihood:
    nudge = NUDGE
    settings = Settings(method="exact")

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = problems
        self.records = [SiteRecord(problem) for problem in problems]

    def on(self, problems: Sequence[Problem]) -> Likelihood:
        return SiteLikelihood(problems)

    def suited_to(self, values: Mapping[str, float]) -> Likelihood:
        return self

    def refined(self) -> Likelihood:
        return self

    def run(
        self,
        values: Mapping[str, float],
        extra: Floats,
        like: Run | None = None,
        follow: bool = False,
    ) -> Run:
        model = self.problems[0].model.with_parameters(**values)
        found, sizes = [], np.zeros(len(model.variables))
        for record in self.records:
            with np.errstate(all="ignore"):
                run = SiteFilter(record.problem.with_model(model), record, extra)
                means, variances = np.array(
                    [(one.mean, one.covariance.diagonal().copy()) for one in run.run()]
                ).swapaxes(0, 1)
                squares = (means.var(axis=0) + variances.mean(axis=0)).reshape(-1, len(sizes))
            found.append(run.innovations)
            sizes = sizes if follow else np.maximum(sizes, np.sqrt(squares.mean(axis=0).clip(0)))
        return gaussian_run(found, sizes)
