"""What a way of propagating must offer, and what it may ask of the other parts."""

from typing import Any, NamedTuple, Protocol

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.forecast.drift import Drift, Pieces
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import EnkbsError
from enkbs.kernels.interrupts import Watch


class Integrator(Protocol):
    """A one-step method for dx/dt = drift(x, t), with an estimate of its error."""

    @property
    def order(self) -> int:
        """The estimate shrinks as the step to this power."""

    def step(self, drift: Drift, ensemble: Ensemble, h: float, rate: Floats, new: Floats) -> None:
        """Write the members after a step of h into `new`. `rate` is their drift now."""

    def error(self, drift: Drift, ensemble: Ensemble, h: float, rate: Floats, out: Floats) -> None:
        """Write the estimated error of the step just computed into `out`."""


class Flow(Protocol):
    """The drift alone, in as many steps of an integrator as it takes."""

    @property
    def rate(self) -> Floats:
        """The members' drift now, which the caller sets before it calls `advance`."""

    def begin(self, ensemble: Ensemble, drift: Drift, k: int) -> None:
        """The interval before time k is about to be crossed."""

    def advance(
        self, watch: Watch, drift: Drift, ensemble: Ensemble, span: float, cheaply: bool
    ) -> bool:
        """Go on by `span`. False means failure.

        `cheaply` allows one step of a lower order, if that is exact enough.
        """


class Sensitive(Protocol):
    """An observer, as far as it decides how exact the noise must be."""

    def sensitivity(self, ensemble: Ensemble, shift: Floats, span: float) -> tuple[float, float]:
        """The least share of a variance that a sensor would leave, after noise of this time span;
        and the largest squared change of a prediction under `shift`, over its variance."""


class Lagging(Protocol):
    """A regression, as far as it must hear of the noise."""

    def restart(self, ensemble: Ensemble) -> None:
        """An interval is about to be crossed, perhaps for a second time."""

    def decorrelate(self, ensemble: Ensemble, normals: Floats, i: int) -> None:
        """The whitened normals[i] are about to be added, and are not the interval's first."""


class Scheme(Protocol):
    """A way to join the flow of the drift to steps of the noise."""

    @property
    def drift(self) -> Drift: ...

    @property
    def noise(self) -> Any: ...

    @property
    def flow(self) -> Flow: ...

    def cross(
        self, watch: Watch, ensemble: Ensemble, regression: Lagging, span: float, steps: int
    ) -> bool:
        """Cross one piece in so many steps of the noise, or 0 without any. False means failure."""

    def review(
        self, ensemble: Ensemble, observer: Sensitive, span: float, steps: int
    ) -> tuple[float, float]:
        """After that: how many steps are needed, and the share of a variance that these missed."""

    def along(self, flow: Flow) -> "Scheme":
        """The same with another flow, for steps that need no review. Called from Python."""


class Schedule(NamedTuple):
    """The steps that a run took."""

    increments: Integers  # of noise, in each piece of the interval before each time
    firsts: Integers  # where that interval's steps of the drift begin
    sizes: Floats  # of those steps; negative for a cheap one
    pieces: Pieces


class Propagator(Protocol):
    def advance(
        self, watch: Watch, ensemble: Ensemble, observer: Sensitive, regression: Lagging, k: int
    ) -> bool:
        """Move the members from time k − 1 to time k, and measure them. False means failure."""

    def explain(self, problem: Problem, ensemble: Ensemble, k: int) -> EnkbsError:
        """Why `advance` failed. Called from Python."""
