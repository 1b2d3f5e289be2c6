"""What fitting needs of a method: the likelihood of some records, for any parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.settings import Radii, Settings


class Wanted(NamedTuple):
    """It holds what a user asked of a likelihood. The rest is chosen for the model."""

    members: int | None = None
    substeps: int | None = None
    radius: Radii | None = None
    free_radius: bool = True


class Run(NamedTuple):
    """One evaluation. The first four have an entry for every cell of every record in turn."""

    log_densities: Floats  # of each value given those before; 0 where there was nothing to learn
    residuals: Floats  # the value less its prediction, or what would pull on that alike
    variances: Floats  # of that; 0 or NaN where there was nothing to learn
    predictions: Floats  # empty if every value is Gaussian
    # Each value's place in its distribution, as a standard normal: drawn, or if True the mildest.
    scores: Callable[[bool], Floats]
    sizes: Floats  # by variable, the spread of its estimates; 0 if it followed another run
    choices: Any  # for the method's own use, when a later run is `like` this one

    @property
    def is_gaussian(self) -> bool:
        return not self.predictions.size

    @property
    def log_likelihood(self) -> float:
        return float(self.log_densities.sum())


def joined(by_record: Iterable[Floats]) -> Floats:
    """Join the arrays of the records in the order in which a `Run` has its cells."""
    return np.concatenate([array.ravel() for array in by_record])


class Likelihood(Protocol):
    @property
    def problems(self) -> Sequence[Problem]: ...

    @property
    def settings(self) -> Settings:
        """A smoother with these settings would match this likelihood."""

    @property
    def nudge(self) -> float:
        """A change of a parameter by this many standard errors stands out from the roughness."""

    def on(self, problems: Sequence[Problem]) -> "Likelihood":
        """Return the same likelihood for other records."""

    def suited_to(self, values: Mapping[str, float]) -> "Likelihood":
        """Return itself, unless its members or radius no longer suit these parameters."""

    def refined(self) -> "Likelihood":
        """Return the likelihood for the final estimates, which is itself unless it is localized."""

    def run(
        self,
        values: Mapping[str, float],
        extra: Floats,
        like: Run | None = None,
        follow: bool = False,
    ) -> Run:
        """Evaluate the likelihood with these parameters, and `extra` noise for annealing.

        A run `like` it says how much work to expect. If told to `follow`, it repeats that run's
        discrete choices, so that the difference between the two is smooth in the parameters.
        Raises an `EnkbsError` where the likelihood is not defined.
        """
