"""What every estimator offers. Data flows one way: the filter's result feeds all the rest."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import xarray as xr

from enkbs.assimilation.algebra.passes import Crossing
from enkbs.assimilation.problem.past import Past
from enkbs.assimilation.results.recording import Layout, Output, joined
from enkbs.base.arrays import Floats, Integers

LEAST_FLOOR = 0.01**2 / 2  # of ACI: the steps leave about 0.01 standard deviations in a mean
_CHECKPOINT = "checkpoint_"


@dataclass(frozen=True)
class Filtered:
    """A filter's estimates, and the checkpoints from which its members can be replayed."""

    estimates: xr.Dataset
    checkpoints: Mapping[str, xr.Variable]  # each along `checkpoint`
    segment: int = 0  # the steps between two checkpoints
    details: Any = None  # for the estimator's own use; an artifact does not keep them
    end: Past | None = None  # from which a later run can resume

    def to_artifact(self) -> xr.Dataset:
        saved = {_CHECKPOINT + name: values for name, values in self.checkpoints.items()}
        return self.estimates.assign(saved).assign_attrs(segment=self.segment)

    @classmethod
    def from_artifact(cls, artifact: xr.Dataset) -> Self:
        names = [str(name) for name in artifact if str(name).startswith(_CHECKPOINT)]
        saved = {name.removeprefix(_CHECKPOINT): artifact[name].variable for name in names}
        return cls(artifact.drop_vars(names), saved, int(artifact.attrs["segment"]))


class Estimator(Protocol):
    """A way to estimate the hidden variables of one problem."""

    @property
    def layout(self) -> Layout: ...

    def describe(self) -> dict[str, Any]:
        """Return the attributes that a result carries: `seed` and `settings`."""

    def values_used(self) -> Integers:
        """Count, by observed column, the observations that the estimates draw on."""

    def check_before(self, smoothing: bool) -> None:
        """Refuse or warn of what can be told before the run."""

    def check_after(self, filtered: Filtered) -> None:
        """Warn of what the filter has shown."""

    def filter(self, output: Output) -> Filtered:
        """Estimate the state at each time from the record up to then."""

    def smooth(self, filtered: Filtered, output: Output) -> xr.Dataset:
        """Estimate the state at each time from the whole record."""


class CausalEstimator(Estimator, Protocol):
    """An estimator that also draws paths, and gives the lagged smoothers for ACI and CIR."""

    def sample(self, filtered: Filtered | None = None) -> Floats:
        """Draw one path given the whole record, as (time, variable).

        It may build on a filter that a twin of it ran with `Output.sampling`.
        """

    def lagged(self, filtered: Filtered, causes: Integers) -> Iterator[Crossing]:
        """Yield the record from its end to its start, in blocks that lagged passes can walk
        through."""

    def noise_floor(self, filtered: Filtered, causes: Integers) -> float:
        """Return the relative entropy that sampling alone puts between two estimates of the
        causes."""


def run_both(estimator: Estimator, output: Output) -> xr.Dataset:
    """Return the filter's and the smoother's estimates together."""
    filtered = estimator.filter(replace(output, smoothing=True).part(0, 0.4))
    smoothed = estimator.smooth(filtered, output.part(0.4, 1))
    return joined(filtered.estimates, smoothed)
