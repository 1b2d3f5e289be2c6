"""A model and its observations, split into hidden x and observed y as in the paper's equation 1.

dx = f(x, y, t) dt + Σ(y, t)^½ dB
dy = h(x, y, t) dt + Γ(y, t)^½ dW
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.arrays import Flags, Floats, Integers
from enkbs.assimilation.grid import hold_last, step_counts
from enkbs.errors import InputError, listing, suggestion
from enkbs.models.model import Model


class Window(NamedTuple):
    """What a kernel needs of the problem over some steps.

    Matrices are stacked by time, or given once if constant; one column stands for a diagonal.
    """

    hidden: Integers
    observed: Integers
    time: Floats
    values: Floats  # y, (time, observed)
    hidden_root: Floats  # Σ^½
    hidden_covariance: Floats  # Σ
    observed_root: Floats  # Γ^½
    precision: Floats  # Γ⁻¹ over the increments that are assimilated, zero elsewhere


class Problem:
    """`record` holds `state(time, variable)`, with NaN where a value is missing.

    Its model variables are observed, or those in `observe`; the others in it are then a truth to
    score against. Only `effects` are assimilated, if given; the rest still enter the drift.
    """

    def __init__(
        self,
        model: Model,
        record: xr.Dataset,
        observe: Sequence[str] | None = None,
        effects: Sequence[str] | None = None,
        substeps: int = 1,
    ) -> None:
        self.record = record
        self._column = {str(name): i for i, name in enumerate(record["variable"].values)}
        self.observed_names = _observed(model, self._column, observe)
        seen = set(self.observed_names)
        self.hidden_names = [name for name in model.variables if name not in seen]
        is_observed = np.array([name in seen for name in model.variables])
        self.observed = np.flatnonzero(is_observed).astype(np.uint32)
        self.hidden = np.flatnonzero(~is_observed).astype(np.uint32)
        self.effects = np.zeros(len(seen), bool)
        self.effects[positions(effects, self.observed_names, "effect", "observed")] = True
        self._lay_grid(self.columns(self.observed_names), substeps)
        self._adopt(model)

    def with_model(self, model: Model) -> "Problem":
        """The same observations under another model of the same variables."""
        other = copy(self)
        other._adopt(model)
        return other

    def _adopt(self, model: Model) -> None:
        self.model = model
        self._check_noise()
        self._matrices = None if model.constant_noise is None else self._noise(0, 0)

    @property
    def steps(self) -> int:
        return len(self.time) - 1

    def columns(self, names: Sequence[str], rows: slice | Integers = slice(None)) -> Floats:
        """(time, name) from the record; NaN for a name that it lacks."""
        state = self.record["state"].transpose("time", "variable").values[rows]
        at = np.array([self._column.get(name, -1) for name in names], int)
        values = np.take(state, at, axis=1).astype(float, copy=False)
        values[:, at < 0] = np.nan
        return values

    @cached_property
    def has_truth(self) -> bool:
        return any(name in self._column for name in self.hidden_names)

    def path(self, rows: slice | Integers, hidden: Floats | None = None) -> Floats:
        """Whole states at some steps, with the hidden variables given or at their initial mean."""
        values = self.values[rows]
        path = np.empty((len(values), len(self.model.variables)))
        path[:, self.observed] = values
        path[:, self.hidden] = self.model.initial_mean[self.hidden] if hidden is None else hidden
        return path

    def usable(self, start: int, stop: int) -> Flags | None:
        """(step, observed): which increments are assimilated. None if all are."""
        if self.present is None:
            return None if self.effects.all() else self.effects[None]
        return self.present[start:stop] & self.present[start + 1 : stop + 1] & self.effects

    def window(self, start: int, stop: int) -> Window:
        """The steps from point `start` to point `stop`."""
        root, covariance, observed_root, precision = self._matrices or self._noise(start, stop)
        if (usable := self.usable(start, stop)) is not None:
            precision = _precision(observed_root[: len(usable)], usable)
        points = slice(start, stop + 1)
        time, values = self.time[points], self.values[points]
        matrices = root, covariance, observed_root, precision
        return Window(self.hidden, self.observed, time, values, *matrices)

    def probes(self, most: int) -> Integers:
        """Points spread over the record, at which to examine the model."""
        return np.unique(np.linspace(0, self.steps, most).astype(int))

    def _lay_grid(self, values: Floats, substeps: int) -> None:
        """Set `time`, `values`, `present`, and `rows`: where the record's times are among them."""
        time = np.array(self.record["time"].values, float)
        if len(time) < 2 or not (np.diff(time) > 0).all():
            raise InputError("Observations need at least two times, in increasing order.")
        present = np.isfinite(values)
        if (empty := present.sum(axis=0) < 2).any():
            names = listing(np.array(self.observed_names)[empty])
            raise InputError(f"{names} has fewer than two values, so it cannot be observed.")
        if not present.all():
            values = hold_last(values, present)
        counts, gap = step_counts(time, substeps)
        self.rows = np.concatenate([[0], np.cumsum(counts)])
        if self.rows[-1] > len(counts):
            before = np.repeat(np.arange(len(counts)), counts)
            share = (np.arange(len(before)) - self.rows[before]) / counts[before]
            known = present[before] & (
                (present[1:] & ~gap[:, None])[before] | (share == 0)[:, None]
            )
            slope = known * np.diff(values, axis=0)[before]
            values = np.vstack([values[before] + share[:, None] * slope, values[-1:]])
            time = np.append(time[before] + share * np.diff(time)[before], time[-1])
            present = np.vstack([known, present[-1:]])
        self.time, self.values = time, values
        self.present = None if present.all() else present

    def _check_noise(self) -> None:
        if self.model.constant_noise is not None:
            return
        rows = self.probes(32)
        time, path = self.time[rows], self.path(rows)
        usual = self.model.noise_along(time, path)
        shifts = np.random.default_rng(0).choice([-1e3, -1.7, 0.3, 1.3, 1e3], len(rows))
        for i, name in zip(self.hidden, self.hidden_names, strict=True):
            moved = path.copy()
            moved[:, i] += shifts
            if not np.array_equal(self.model.noise_along(time, moved), usual, equal_nan=True):
                raise InputError(
                    f"The noise depends on the hidden variable {name}. The method needs noise "
                    f"that depends on observed variables and t alone: observe {name}, or change "
                    "variables so that it does not."
                )

    def _noise(self, start: int, stop: int) -> tuple[Floats, Floats, Floats, Floats]:
        points = slice(start, stop + 1)
        time = self.time[points]
        root = self.model.noise_along(time, self.path(points))
        if (bad := np.argwhere(~np.isfinite(root))).size:
            name = self.model.variables[bad[0, 1]]
            raise InputError(f"The noise of {name} is not finite at t = {time[bad[0, 0]]:g}.")
        hidden, observed = root[:, self.hidden], root[:, self.observed]
        if root.shape[2] > 1:
            if hidden[..., self.observed].any() or observed[..., self.hidden].any():
                raise InputError(
                    "The noise matrix couples hidden and observed variables; the method needs "
                    "their noises to be independent."
                )
            hidden, observed = hidden[..., self.hidden], observed[..., self.observed]
        silent = np.count_nonzero(observed, axis=2) == 0
        if observed.shape[2] > 1 and not silent.any():
            scaled = observed / np.linalg.norm(observed, axis=2, keepdims=True)
            silent |= (np.linalg.matrix_rank(scaled) < len(self.observed))[:, None]
        if silent.any():
            k = silent.any(axis=1).argmax()
            raise InputError(
                f"The noise of the observed {listing(np.array(self.observed_names)[silent[k]])} "
                f"is zero or singular at t = {time[k]:g}. The gain divides by it, so every "
                "observed variable needs noise of its own."
            )
        hidden, observed = np.ascontiguousarray(hidden), np.ascontiguousarray(observed)
        everything = np.ones((1, len(self.observed)), bool)
        return hidden, _square(hidden), observed, _precision(observed, everything)


def positions(chosen: Sequence[str] | None, names: Sequence[str], role: str, kind: str) -> Integers:
    """Where the chosen names stand among `names`; all of them if none are chosen."""
    if chosen is None:
        return np.arange(len(names))
    index = {name: i for i, name in enumerate(names)}
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if not len(chosen):
        raise InputError(f"Name at least one {role}.")
    for name in chosen:
        if name not in index:
            raise InputError(
                f"The {role} {name!r} is not among the {kind} variables. {suggestion(name, names)}"
            )
    return np.unique([index[name] for name in chosen])


def _observed(model: Model, columns: dict[str, int], observe: Sequence[str] | None) -> list[str]:
    names = [model.variables[i] for i in positions(observe, model.variables, "name", "model's")]
    found = [name for name in names if name in columns]
    if not found or (observe is not None and found != names):
        lacking = listing(name for name in names if name not in columns)
        raise InputError(f"The observations have no column for {lacking}.")
    if len(found) == len(model.variables):
        raise InputError(
            "Every variable of the model is observed, so there is nothing to estimate. Name the "
            f"observed ones, for example with --observe {found[0]}; the rest are then scored."
        )
    return found


def _square(root: Floats) -> Floats:
    return root**2 if root.shape[2] == 1 else root @ root.transpose(0, 2, 1)


def _precision(root: Floats, usable: Flags) -> Floats:
    """Γ⁻¹ in the limit where the increments that are not usable have infinite variance."""
    if root.shape[2] == 1:
        return np.ascontiguousarray(usable[:, :, None] / root**2)
    both = usable[:, :, None] & usable[:, None, :]
    return both * np.linalg.inv(np.where(both, _square(root), np.eye(root.shape[1])))
