"""Gather what a pass computes, a piece at a time, into a thinned and scored Dataset."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import on_rows
from enkbs.assimilation.results.scores import (
    GAUSSIAN_RANKS,
    score_gaussian,
    score_members,
    summarise,
)
from enkbs.base.arrays import Floats, Integers
from enkbs.base.kinds import Kind
from enkbs.base.ragged import Ragged
from enkbs.errors import DivergenceError, InputError
from enkbs.kernels.jit import kernel


@dataclass(frozen=True)
class Output:
    """It says what to keep of a run. None of it changes the estimates."""

    thin: int = 1  # keep every thin-th time of the record; scores use them all
    keep_members: bool = False
    verify: bool = False  # CRPS and rank histogram at the kept times, if there is a truth
    predicting: bool = False  # what the totals add up in a forecast
    score_from: float = -math.inf
    record_divergence: bool = False  # NaN and the time, instead of an error
    smoothing: bool = False  # a smoother follows at once, so a filter may keep what it will need
    sampling: bool = False  # likewise a sample
    end: int | None = None  # the row from which a later run may want to resume
    progress: Callable[[float], None] | None = None

    def __post_init__(self) -> None:
        if self.thin < 1:
            raise InputError(f"thin must be at least 1, not {self.thin}.")

    def report(self, share: float) -> None:
        if self.progress:
            self.progress(share)

    def part(self, start: float, stop: float) -> "Output":
        """Return the same output for a stage that is this share of the whole work."""
        return replace(self, progress=lambda share: self.report(start + share * (stop - start)))


class Layout(NamedTuple):
    """It says which variables and times an estimator's numbers belong to."""

    problem: Problem
    variables: list[str]  # those that it estimates
    time: Floats  # of its points
    rows: Integers  # the points that are the record's times

    @property
    def steps(self) -> int:
        return len(self.time) - 1

    def share(self, steps: float) -> float:
        """Return the share of the record that so many steps cover."""
        return steps / max(self.steps, 1)

    @property
    def size(self) -> int:
        """This is how many numbers the estimator gives at each time."""
        return len(self.variables) * self.problem.model.points

    @property
    def dimensions(self) -> tuple[str, ...]:
        grid = self.problem.model.grid
        return "time", "variable", *(grid.dims if grid else ())

    def by_variable(self, values: Floats) -> tuple[tuple[str, ...], Floats]:
        """Reshape an array by (time, row) into the dimensions and values that xarray takes."""
        return self.dimensions, self.problem.model.unpacked(values)

    def coordinates(self, thin: int) -> dict[str, Any]:
        """Return `time`, `date` if the record has one, and the axes of any grid."""
        record = self.problem.record
        names = [name for name in ("time", "date") if name in record.coords]
        along = {name: record.variables[name] for name in names}
        found = {name: ("time", one.values[::thin], one.attrs) for name, one in along.items()}
        grid = self.problem.model.grid
        for name, (dims, values, own) in grid.coordinates().items() if grid else ():
            units = record.attrs.get(f"units_of_{name}")
            found[name] = dims, values, own or ({"units": units} if units else {})
        return found


def within(points: Integers, first: int, stop: int) -> slice:
    """Return the part of the sorted `points` from `first` up to, not including, `stop`."""
    return slice(*points.searchsorted((first, stop)))


class Recorder:
    """The estimates of one stage, `filter` or `smoother`. Pieces share their end points."""

    def __init__(self, stage: str, layout: Layout, output: Output, members: int = 0) -> None:
        self.stage = stage
        self.layout = layout
        self.output = output
        self.count = members
        self.kept = np.ascontiguousarray(layout.rows[:: output.thin])
        self.truth_columns = layout.problem.truth_columns(layout.variables)
        self.has_truth = any(self.truth_columns)
        self.verifying = output.verify and self.has_truth
        self.diverged_at = math.nan

        shape = len(self.kept), layout.size
        self.mean, self.std = np.full((2, *shape), np.nan)
        keeping = output.keep_members and members > 0
        self.members = np.full((*shape, members), np.nan) if keeping else None
        verified = len(self.kept) if self.verifying else 0
        self.verdicts = np.full((2, verified, shape[1]), np.nan)  # CRPS, rank
        self.squared_errors, self.error_counts = np.zeros((2, shape[1]))
        checked = len(self.kept) if stage == "filter" else 0
        observed = len(layout.problem.roles.observed)
        self.innovation = np.full((checked, observed), np.nan)
        self.innovation_sums, self.innovation_counts = np.zeros((2, observed))

    def add(
        self, first: int, mean: Floats, variance: Floats, members: Floats | None = None
    ) -> None:
        layout = self.layout
        stop = first + len(mean)
        if stop <= layout.steps:
            stop -= 1  # the last point is the next piece's first
        part = within(self.kept, first, stop)
        points = self.kept[part] - first
        # No point is out of range, but NumPy would copy twice in order to check.
        mean.take(points, 0, self.mean[part], "clip")
        np.sqrt(variance.take(points, 0, self.std[part], "clip"), out=self.std[part])
        if self.members is not None and members is not None:
            self.members[part] = members[points, :, : self.count]
        if self.verifying:
            truth = on_rows(layout.problem, self.truth_columns, self.output.thin * np.r_[part])
            self.verdicts[:, part] = (
                score_gaussian(self.mean[part], self.std[part], truth)
                if members is None
                else score_members(members[points, :, : self.count], truth)
            )
        if self.has_truth:
            rows = within(layout.rows, max(first, self._scored_from), stop)
            truth = on_rows(layout.problem, self.truth_columns, rows)
            errors = mean.take(layout.rows[rows] - first, 0) - truth
            # Summed in the order of the pass, so that the cuts between pieces leave no trace.
            _add_squares(errors, self.stage == "smoother", self.squared_errors, self.error_counts)

    def add_innovations(self, first: int, innovations: Floats) -> None:
        """Add each step's innovation, in turn, to the kept time that follows it."""
        target = int(self.kept.searchsorted(first + 1))
        sums, counts = self.innovation_sums, self.innovation_counts
        _add_between(innovations, first, self.kept[target:], sums, counts, self.innovation[target:])

    def fail(self, error: DivergenceError) -> None:
        if not self.output.record_divergence:
            raise error
        self.diverged_at = error.time

    @property
    def _scored_from(self) -> int:
        return int(self.layout.time.searchsorted(self.output.score_from - 1e-9))

    def dataset(self, attributes: dict[str, Any], **more: Any) -> xr.Dataset:
        """Return the result, with `more` variables. This ends the recording."""
        stage = self.stage
        along, mean = self.layout.by_variable(self.mean)
        count = len(self.layout.variables)
        data: dict[str, Any] = {
            f"{stage}_mean": (along, mean),
            f"{stage}_std": self.layout.by_variable(self.std),
            f"{stage}_diverged_at": self.diverged_at,
        }
        coords = {**self.layout.coordinates(self.output.thin), "variable": self.layout.variables}
        if self.members is not None:
            members = self.layout.problem.model.unpacked(self.members.swapaxes(1, 2))
            data[f"{stage}_members"] = (*along, "member"), np.moveaxis(members, 1, -1)
        if stage == "filter":
            data["innovation"] = ("time", "observed"), self.innovation
            coords["observed"] = self.layout.problem.roles.observed
        with np.errstate(invalid="ignore"):  # 0/0 where nothing was seen
            if self.has_truth:
                finished = math.isnan(self.diverged_at)
                squares, counts = (
                    sums.reshape(count, -1).sum(axis=1)
                    for sums in (self.squared_errors, self.error_counts)
                )
                rmse = np.where(finished, np.sqrt(squares / counts), np.nan)
                data[f"{stage}_rmse"] = "variable", rmse
            if self.verifying:
                crps, ranks = self.layout.problem.model.by_variable(self.verdicts)
                bins = self.count + 1 if self.count else GAUSSIAN_RANKS
                data |= summarise(stage, crps, ranks, bins)
        return xr.Dataset(data | more, coords, {"kind": Kind.ESTIMATES.value} | attributes)


def pooled(by_reading: Floats, layout: Ragged) -> Floats:
    """Combine the standard normals of the readings into one for each time and column."""
    present = np.isfinite(by_reading)
    with np.errstate(invalid="ignore"):
        sums = layout.sums(np.where(present, by_reading, 0.0))
        return np.asarray(sums / np.sqrt(layout.sums(present.astype(int))))


def joined(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """Two results at the same times as one, without the cost of aligning them."""
    return first.assign({name: second.variables[name] for name in second.data_vars})


def overall_rmse(result: xr.Dataset, stage: str) -> float:
    """Return the RMSE over all the scored variables, or NaN if the run diverged."""
    return math.sqrt((result[f"{stage}_rmse"] ** 2).mean())


@kernel
def _add_squares(errors: Floats, reverse: bool, sums: Floats, counts: Floats) -> None:
    for step in range(errors.shape[0]):
        k = errors.shape[0] - 1 - step if reverse else step
        for i in range(errors.shape[1]):
            if not math.isnan(errors[k, i]):
                sums[i] += errors[k, i] ** 2
                counts[i] += 1.0


@kernel
def _add_between(
    values: Floats, first: int, kept: Integers, sums: Floats, counts: Floats, scaled: Floats
) -> None:
    """scaled = sum / √count of the values since the kept point before"""
    target = 0
    for k in range(values.shape[0]):
        if target == kept.size:
            return
        for j in range(values.shape[1]):
            if not math.isnan(values[k, j]):
                sums[j] += values[k, j]
                counts[j] += 1.0
                scaled[target, j] = sums[j] / math.sqrt(counts[j]) if counts[j] > 1 else sums[j]
        if first + k + 1 == kept[target]:
            target += 1
            for j in range(values.shape[1]):
                sums[j] = counts[j] = 0.0
