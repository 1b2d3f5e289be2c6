"""ACI and the causal influence ranges, in one sweep from the end of the record to its start.

Only the lagged smoothers that have not yet merged with the full one are held, so time is linear
in the length of the record and there is no table of all (k, n).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from enkbs.assimilation.algebra.gaussians import Gaussians, entropy_work, relative_entropy
from enkbs.assimilation.algebra.passes import Crossing, Passes
from enkbs.assimilation.estimator import CausalEstimator, Filtered
from enkbs.assimilation.problem.roles import pick, positions
from enkbs.assimilation.results.recording import Layout, Output
from enkbs.base.arrays import Floats
from enkbs.base.kinds import Kind
from enkbs.causality.ranges import (
    BACKWARD_FLOOR,
    FORWARD_FLOOR,
    BackwardSums,
    add_backward,
    add_forward,
    as_range,
    origin_of,
    quadrature,
)
from enkbs.errors import warn
from enkbs.kernels.interrupts import thread_map

MERGE_TOLERANCE = 1e-9  # about the relative entropy left when a pass is dropped
_GROUP = 256  # passes in a task; it is fixed, so that sums do not depend on the threads


def influence(
    estimator: CausalEstimator,
    filtered: Filtered,
    causes: Sequence[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Compute what `aci_and_cir` does, and the ACI's noise floor."""
    result = aci_and_cir(estimator, filtered, causes, **options)
    floor = estimator.noise_floor(filtered, _causes(estimator.layout, causes)[1])
    return result.assign(aci_noise_floor=floor)


def _causes(layout: Layout, causes: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
    names = pick(causes, layout.problem.roles.hidden, "cause", "hidden")
    return names, positions(names, layout.variables, "cause", "hidden").astype(np.uint32)


def aci_and_cir(
    estimator: CausalEstimator,
    filtered: Filtered,
    causes: Sequence[str] | None = None,
    *,
    backward: bool = False,
    output: Output | None = None,
    threads: int = 1,
    tolerance: float = MERGE_TOLERANCE,
) -> xr.Dataset:
    """Compute `aci`, its two parts, `cir` and, if asked, `backward_cir`, of the causes."""
    layout = estimator.layout
    output = output or Output()
    names, chosen = _causes(layout, causes)

    sweep = _Sweep(layout, origin_of(layout.problem.model, names), backward, tolerance, threads)
    rounds = 2 if backward else 1
    for number in range(rounds):
        report = output.part(number / rounds, (number + 1) / rounds).report
        sweep.run(estimator.lagged(filtered, chosen), report)

    kept = layout.rows[:: output.thin]
    result = xr.Dataset(
        {name: ("time", values[kept]) for name, values in sweep.series().items()},
        layout.coordinates(output.thin),
        estimator.describe(),
    )
    return result.assign_attrs(
        kind=Kind.INFLUENCE.value,
        causes=", ".join(names),
        effects=", ".join(layout.problem.roles.effects),
    )


class _Sweep:
    def __init__(
        self, layout: Layout, origin: int, backward: bool, tolerance: float, threads: int
    ) -> None:
        self.layout = layout
        self.origin = origin
        self.tolerance = tolerance
        self.threads = threads
        self.weights = quadrature(layout.time)
        points = layout.steps + 1
        self.aci, self.forward = np.zeros((2, 2, points))
        sums = BackwardSums(origin, np.diff(layout.time), *np.zeros((4, points)))
        self.backward = sums if backward else None

    def run(self, crossings: Iterator[Crossing], report: Callable[[float], None]) -> None:
        self.forward[:] = 0
        if sums := self.backward:
            sums.baseline[:] = sums.earliest
            sums.total[:] = 0
            sums.peak[:] = 0
        groups: list[Passes] = []
        top = self.layout.steps
        with thread_map(self.threads) as each:
            for crossing in crossings:
                start = crossing.block.start
                stop = crossing.block.start + crossing.block.size
                while top >= start:
                    groups.append(self._group(top, crossing.state_shape))
                    top = groups[-1].first
                self.aci[:, start:stop] = relative_entropy(
                    crossing.block.smoothed, crossing.filtered
                )
                for integral, peak in each(partial(self._walk, crossing), groups):
                    self.forward[0, start:stop] += integral
                    self.forward[1, start:stop] = np.maximum(self.forward[1, start:stop], peak)
                groups = [group for group in groups if not group.lowest.all()]
                report(1 - start / self.layout.steps)

    def _group(self, top: int, state_shape: tuple[int, int]) -> Passes:
        """Start the passes up to `top`, and the one below them, which the backward range needs."""
        first = max(top - _GROUP, -1)
        lowest = np.zeros(top - first + 1, np.int64)
        if top == self.layout.steps:
            lowest[-1] = top  # the full smoother itself
        return Passes(first, np.zeros((len(lowest), *state_shape)), lowest, self.tolerance)

    def _walk(self, crossing: Crossing, passes: Passes) -> Floats:
        block = crossing.block
        size = len(crossing.block.causes)
        rows = len(passes.lowest) * block.size
        table = Gaussians(np.empty((rows, size)), np.empty((rows, size, size)))
        crossing.walk(passes, block, table)
        sums = np.zeros((2, block.size))
        work = entropy_work(size)
        add_forward(passes, block, table, self.weights, work, sums)
        if self.backward:
            add_backward(passes, block, table, work, self.backward)
        return sums

    def series(self) -> dict[str, Floats]:
        self.aci[:, : self.origin] = self.forward[:, : self.origin] = 0
        series = {"aci": self.aci.sum(axis=0), "aci_signal": self.aci[0]}
        series |= {
            "aci_dispersion": self.aci[1],
            "cir": as_range(self.forward[0], self.forward[1], FORWARD_FLOOR),
        }
        if sums := self.backward:
            series["backward_cir"] = as_range(sums.total, sums.peak, BACKWARD_FLOOR)
        if (bad := ~np.isfinite(list(series.values())).all(axis=0)).any():
            warn(
                f"The record fixes the causes exactly at {bad.sum()} time(s), first at t = "
                f"{self.layout.time[bad.argmax()]:g}, so ACI and CIR are NaN there. Give each "
                "cause noise, or each effect an error."
            )
        return {name: np.where(bad, np.nan, values) for name, values in series.items()}
