"""ACI and the causal influence ranges, in one sweep from the end of the record to its start.

Only the lagged smoothers that have not yet merged with the full one are held, so time is linear
in the length of the record and there is no table of all (k, n).
"""

import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import xarray as xr

from enkbs.arrays import Floats
from enkbs.assimilation.ensemble import REMEDY, Ensemble
from enkbs.assimilation.exact import ExactFilter, Gaussians
from enkbs.assimilation.filtering import describe
from enkbs.assimilation.problem import Problem, positions
from enkbs.assimilation.recording import Output, time_coordinates
from enkbs.causality.entropy import entropy_work, noise_floor, relative_entropy
from enkbs.causality.ranges import BackwardSums, add_backward, add_forward, quadrature
from enkbs.causality.sources import Stretch, ensemble_stretches, exact_stretches
from enkbs.causality.walks import Passes
from enkbs.errors import DivergenceError, InputError, listing, warn

MERGE_TOLERANCE = 1e-9  # about the relative entropy left when a pass is dropped
FORWARD_FLOOR = 1e-5  # a range is 0 where its maximum is no more than this
BACKWARD_FLOOR = 1e-12
_GROUP = 256  # passes to a task; fixed, so that sums do not depend on the number of threads


def influence(
    estimator: Ensemble | ExactFilter,
    causes: Sequence[str] | None = None,
    *,
    backward: bool = False,
    output: Output | None = None,
    threads: int = 1,
    tolerance: float = MERGE_TOLERANCE,
    shortcut: bool = True,
) -> xr.Dataset:
    """`aci`, its two parts, `cir` and, if asked, `backward_cir`, from the causes to the effects."""
    problem, output = estimator.problem, output or Output()
    chosen = positions(causes, problem.hidden_names, "cause", "hidden").astype(np.uint32)
    stretches: Callable[[], Iterator[Stretch]]
    if isinstance(estimator, ExactFilter):
        stretches = partial(exact_stretches, estimator, chosen)
        settings, floor, seed = {"method": "exact"}, 0.0, 0
    else:
        count = estimator.settings.members
        if count <= len(chosen):
            raise InputError(
                f"The covariance of {len(chosen)} causes needs more than {count} members. Choose "
                "fewer causes or more members."
            )
        stretches = partial(ensemble_stretches, estimator, chosen, shortcut)
        settings, seed = describe(estimator), estimator.stream.seed
        floor = noise_floor(count, len(chosen))

    # A cause that starts from a known value has no distribution to compare at point 0.
    origin = int((problem.model.initial_std[problem.hidden[chosen]] == 0).any())
    sweep = _Sweep(problem, origin, backward, tolerance, threads)
    rounds = 1 + backward
    for number in range(rounds):
        sweep.run(stretches(), output.part(number / rounds, (number + 1) / rounds).report)

    kept = problem.rows[:: output.thin]
    result = xr.Dataset(
        {name: ("time", values[kept]) for name, values in sweep.series().items()},
        time_coordinates(problem, output.thin),
        {"seed": seed, "settings": json.dumps(settings)},
    )
    return result.assign(aci_noise_floor=floor).assign_attrs(
        causes=", ".join(problem.hidden_names[i] for i in chosen),
        effects=", ".join(np.array(problem.observed_names)[problem.effects]),
    )


class _Sweep:
    def __init__(
        self, problem: Problem, origin: int, backward: bool, tolerance: float, threads: int
    ) -> None:
        self.problem, self.origin, self.tolerance, self.threads = (
            problem,
            origin,
            tolerance,
            threads,
        )
        self.weights, points = quadrature(problem.time), problem.steps + 1
        self.aci, self.forward = np.zeros((2, 2, points))
        sums = BackwardSums(origin, np.diff(problem.time), *np.zeros((4, points)))
        self.backward = sums if backward else None

    def run(self, stretches: Iterator[Stretch], report: Callable[[float], None]) -> None:
        self.forward[:] = 0
        if sums := self.backward:
            sums.baseline[:], sums.total[:], sums.peak[:] = sums.earliest, 0, 0
        groups: list[Passes] = []
        top = self.problem.steps
        with ThreadPoolExecutor(self.threads) as pool:
            for stretch in stretches:
                start, stop = stretch.block.start, stretch.block.start + stretch.block.size
                while top >= start:
                    groups.append(self._group(top, stretch.state_shape))
                    top = groups[-1].first
                self.aci[:, start:stop] = relative_entropy(stretch.block.smoothed, stretch.filtered)
                each = pool.map if self.threads > 1 else map
                for integral, peak in each(partial(self._walk, stretch), groups):
                    self.forward[0, start:stop] += integral
                    self.forward[1, start:stop] = np.maximum(self.forward[1, start:stop], peak)
                groups = [group for group in groups if not group.lowest.all()]
                report(1 - start / self.problem.steps)

    def _group(self, top: int, state_shape: tuple[int, int]) -> Passes:
        """The passes up to `top`, with the one below them for the backward range to compare."""
        first = max(top - _GROUP, -1)
        lowest = np.zeros(top - first + 1, np.int64)
        if top == self.problem.steps:
            lowest[-1] = top  # the full smoother itself
        return Passes(first, np.zeros((len(lowest), *state_shape)), lowest, self.tolerance)

    def _walk(self, stretch: Stretch, passes: Passes) -> Floats:
        block, size = stretch.block, len(stretch.block.causes)
        rows = len(passes.lowest) * block.size
        table = Gaussians(np.empty((rows, size)), np.empty((rows, size, size)))
        failed = stretch.walk(passes, block, table)
        self.problem.model.drift.check()
        if failed >= 0:
            time = float(self.problem.time[block.start + failed])
            names = listing(self.problem.hidden_names)
            raise DivergenceError("lagged smoother", time, names, REMEDY)
        sums, work = np.zeros((2, block.size)), entropy_work(size)
        add_forward(passes, block, table, self.weights, work, sums)
        if self.backward:
            add_backward(passes, block, table, work, self.backward)
        return sums

    def series(self) -> dict[str, Floats]:
        self.aci[:, : self.origin] = self.forward[:, : self.origin] = 0
        series = {"aci": self.aci.sum(axis=0), "aci_signal": self.aci[0]}
        series |= {
            "aci_dispersion": self.aci[1],
            "cir": _ratio(self.forward[0], self.forward[1], FORWARD_FLOOR),
        }
        if sums := self.backward:
            series["backward_cir"] = _ratio(sums.total, sums.peak, BACKWARD_FLOOR)
        if (bad := ~np.isfinite(list(series.values())).all(axis=0)).any():
            warn(
                f"The covariance of the causes is singular at {bad.sum()} time(s), first at t = "
                f"{self.problem.time[bad.argmax()]:g}, so ACI and CIR are NaN there. Give each "
                "cause noise or an initial std."
            )
        return {name: np.where(bad, np.nan, values) for name, values in series.items()}


def _ratio(total: Floats, peak: Floats, floor: float) -> Floats:
    with np.errstate(invalid="ignore"):
        return total * (peak > floor) / np.maximum(peak, floor)
