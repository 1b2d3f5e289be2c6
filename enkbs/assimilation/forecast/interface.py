"""The interface of the forecast, and those of the parts from which an adaptive one is built."""

from typing import NamedTuple, Protocol

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.analysis.interface import Analysis
from enkbs.assimilation.forecast.drift import Drift, Pieces
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.smoother.interface import Regression
from enkbs.base.arrays import Floats, Integers, Matrix
from enkbs.errors import EnkbsError
from enkbs.kernels.interfaces import indirect
from enkbs.kernels.interrupts import Watch


class Forecast(Protocol):
    @indirect
    def advance(
        self, watch: Watch, ensemble: Ensemble, analysis: Analysis, regression: Regression, k: int
    ) -> bool:
        """Move the members from time k − 1 to time k, and measure them. Return False on failure.

        The `analysis` says how exact the process noise must be, and the smoother's `regression` is
        told of each increment of it.
        """

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        """Return the error that says why `advance` failed."""


class Scheme(Protocol):
    """A scheme combines the flow of the drift with increments of the process noise."""

    @indirect
    def cross(
        self, watch: Watch, ensemble: Ensemble, regression: Regression, span: float, steps: int
    ) -> bool:
        """Cross one piece of an interval with this many increments. Return False on failure."""

    @indirect
    def review(
        self, ensemble: Ensemble, analysis: Analysis, span: float, steps: int
    ) -> tuple[float, float]:
        """Return how many increments that piece needs, and the share of a variance these missed."""

    def along(self, flow: "Flow") -> "Scheme":
        """Return the same scheme with another flow, for steps that need no review."""


class Flow(Protocol):
    """A flow integrates the drift alone, in as many steps of an integrator as that takes."""

    @property
    def rate(self) -> Floats:
        """The caller writes the members' present drift here before it calls `advance`."""

    @indirect
    def begin(self, ensemble: Ensemble, drift: Drift, k: int) -> None:
        """Prepare to cross the interval before time k."""

    @indirect
    def advance(self, watch: Watch, drift: Drift, ensemble: Ensemble, span: float) -> bool:
        """Integrate over `span`. Return False on failure."""


class Integrator(Protocol):
    """A one-step method for dx/dt = drift(x, t), with an estimate of its error."""

    @property
    def order(self) -> int:
        """The estimate shrinks as the step to this power."""

    @indirect
    def step(self, drift: Drift, ensemble: Ensemble, h: float, rate: Matrix, new: Matrix) -> None:
        """Write the members after a step of h into `new`. `rate` is their drift now."""

    @indirect
    def error(self, drift: Drift, ensemble: Ensemble, h: float, rate: Matrix, out: Matrix) -> None:
        """Write the estimated error of the step just computed into `out`."""


class Schedule(NamedTuple):
    """The steps that a run took."""

    increments: Integers  # of noise, in each piece of the interval before each time
    firsts: Integers  # where that interval's steps of the drift begin
    sizes: Floats  # of those steps
    pieces: Pieces
