"""The paper's discovery, by causation entropy: sample, select terms, estimate, and again."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from enkbs import defaults
from enkbs.assimilation.choice import choose
from enkbs.assimilation.continuous.split import Split
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Flags, Floats
from enkbs.base.kinds import Kind
from enkbs.base.settings import Search, Settings
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.estimation import estimate
from enkbs.discovery.history import BY_TERM, DIMENSIONS
from enkbs.discovery.library import Library
from enkbs.discovery.statistics import causation_entropy, gram
from enkbs.errors import DivergenceError, InputError, listing
from enkbs.models.model import Model
from enkbs.noise.ensemble import DrawOrder
from enkbs.noise.streams import Stream


class Discovery:
    """A search that starts from `problem.model`, the first guess."""

    def __init__(
        self,
        problem: Problem,
        search: Search,
        settings: Settings,
        stream: Stream,
        order: DrawOrder | None = None,
        threads: int = 1,
    ) -> None:
        self.split = Split(problem, settings.substeps)
        self.problem = problem = self.split.problem
        self.search = search
        self.settings = settings
        self.stream = stream
        self.order = order
        self.threads = threads
        self.threshold = defaults.THRESHOLD if search.threshold is None else search.threshold
        self.library = Library.of(problem.model, search)
        self.constraints = Constraints(self.library, search.constraints)
        self.constraints.require_equations("Causation entropy")
        if search.add is not None:
            raise InputError("`add` needs `select: likelihood`, and so no threshold.")
        self.first_noise = _amplitudes(problem.model)
        self.usable = _complete_steps(self.split)

    def run(
        self,
        iterations: int,
        previous: xr.Dataset | None = None,
        sample_rows: slice = slice(None),
        progress: Callable[[float], None] | None = None,
    ) -> xr.Dataset:
        """Return the history of `iterations` updates, including those that `previous` holds.

        Of each sampled path, the record's `sample_rows` are kept.
        """
        history: dict[str, list[Any]] = {name: [] for name in DIMENSIONS}
        if previous is not None:
            history = {name: list(previous[name].values) for name in DIMENSIONS}
            self.stream.restore(previous["stream_state"].values)
        for number in range(len(history["noise"]), iterations):
            model = self.problem.model
            if number:
                model = self.library.build(history["coefficients"][-1], history["noise"][-1])
            try:
                update = self.iterate(model)
            except DivergenceError as error:
                error.stage += f" of iteration {number}"
                error.remedy += " A better first guess, or the energy constraint, may help too."
                raise
            update["sample"] = update["sample"][sample_rows].copy()
            for name, values in update.items():
                history[name].append(values)
            if progress:
                progress((number + 1) / iterations)
        return self._dataset(history, sample_rows)

    def iterate(self, model: Model) -> dict[str, Any]:
        """Sample a hidden path under this model, select terms, and estimate their coefficients."""
        problem = self.problem.with_model(model)
        estimator = choose(
            problem, self.settings, self.stream, self.order, self.threads, published=True
        )
        sample = estimator.sample()[:, np.isin(estimator.layout.variables, problem.roles.hidden)]
        split = self.split
        rows = slice(None) if len(split.rows) == len(split.time) else split.rows
        statistics = gram(self.library, problem.time, split.path(rows, sample), self.usable)
        entropy = causation_entropy(statistics, self.library)
        kept = (entropy >= self.threshold) | self.library.constant | self.constraints.required
        fit = estimate(statistics, kept, self.constraints, self.first_noise, split.observed)
        values = fit[0], entropy, kept, fit[1], sample
        return dict(zip(DIMENSIONS, values, strict=True))

    def _dataset(self, history: dict[str, list[Any]], sample_rows: slice) -> xr.Dataset:
        guess = self.problem.model
        data: dict[str, Any] = {
            name: (dimensions, np.stack(history[name])) for name, dimensions in DIMENSIONS.items()
        }
        data["first_coefficients"] = BY_TERM[1:], self.library.coefficients_of(guess)
        data["first_noise"] = "equation", self.first_noise
        data["constant"] = "term", self.library.constant
        data["stream_state"] = "word", self.stream.save()
        coords = {
            "iteration": np.arange(len(history["noise"])),
            "equation": list(guess.variables),
            "term": self.library.names,
            "time": self.problem.record["time"].values[sample_rows],
            "variable": self.problem.roles.hidden,
        }
        settings = self.settings.model_dump() | self.search.written()
        settings |= {"select": "entropy", "threshold": self.threshold}
        settings["generator"] = self.stream.name
        return xr.Dataset(
            data,
            coords,
            {
                "kind": Kind.DISCOVERY.value,
                "seed": self.stream.seed,
                "settings": json.dumps(settings),
            },
        )


def _amplitudes(model: Model) -> Floats:
    root = model.constant_noise
    if root is None or root.shape[1] > 1:
        raise InputError("Discovery needs one constant noise amplitude for each variable.")
    if deterministic := [
        name for name, row in zip(model.variables, root, strict=True) if not row[0]
    ]:
        raise InputError(
            f"Discovery weighs each equation by its noise; {listing(deterministic)} has none."
        )
    return np.abs(root[:, 0])


def _complete_steps(split: Split) -> Flags:
    """Flag the intervals that are no gap, and have every observation at both ends."""
    if split.present is None:
        return np.ones(len(split.rows) - 1, bool)
    complete = np.asarray(split.present.all(axis=1))
    return np.logical_and.reduceat(complete[:-1], split.rows[:-1]) & complete[split.rows[1:]]
