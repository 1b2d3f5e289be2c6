"""The smoother's predictions of values that were kept from it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from enkbs.assimilation.kalman.site_smoother import SiteSmoother, site_record
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.arrays import distinct_rows
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.models.predictive import gaussian_scores
from enkbs.noise.streams import Stream
from enkbs.verification.observer import Observer, Scored, scored_cells


def folds(problem: Problem, count: int) -> Iterator[tuple[Problem, Problem]]:
    """Yield the problem without each share of its sites or its times, and with only that share."""
    record, axes = problem.record.transpose("time", ..., "variable"), list(problem.model.axes)
    is_observed = record["variable"].isin(problem.roles.observed)
    key = "replicates" if "replicates" in record else "state"
    present = record[key].notnull().where(is_observed, False).any("variable")
    if axes:
        positions = record[key].sel(variable=axes).values[present.values]
        sites, numbers = distinct_rows(positions)
        # The folds must not depend on the order of the rows, nor be neighbourhoods.
        ranks = np.random.default_rng(0).permutation(len(sites))[np.lexsort(sites.T).argsort()]
        units, fold = len(sites), present.copy(data=np.full(present.shape, -1))
        fold.values[present.values] = ranks[numbers] % count
    else:
        has_values = record["state"].notnull().where(is_observed, False).any("variable")
        units = int(has_values.sum())
        fold = (has_values.cumsum() - 1) * count // max(units, 1)
        if "reading" in record.dims:
            counts = record["reading_count"].fillna(0).values.astype(int)
            fold = xr.DataArray(fold.values.repeat(counts), dims="reading")
    if units < count:
        raise InputError(
            f"{option('withhold', count)} needs at least {count} {'sites' if axes else 'times'} "
            f"with values, but the record has {units}."
        )
    for number in range(count):
        without, only = (
            problem.without(is_observed & mask) for mask in (fold == number, fold != number)
        )
        yield without, only


def predict_withheld(
    known: Problem, withheld: Problem, settings: Settings, stream: Stream, threads: int
) -> list[Scored]:
    """The two problems have the same times."""
    columns, layout = withheld.roles.observed, withheld.reading_layout
    if totals := [name for name in columns if withheld.measurements[name].total]:
        raise InputError(
            f"{totals[0]} is a total, which cannot be withheld. Score it with {option('lead')}."
        )
    values, found = scored_cells(withheld, columns), []

    def add(j: int, readings: np.ndarray, *scores: np.ndarray) -> None:
        found.append(
            Scored(columns[j], np.zeros(len(readings)), readings, layout.rows[readings], *scores)
        )

    if settings.method == "exact" and (record := site_record(known, withheld)):
        (readings, numbers), mean, std = SiteSmoother(record, stream).predict()
        for j in range(len(columns)):
            own = numbers == j
            errors = values[readings[own], j] - mean[own]
            add(j, readings[own], mean[own], std[own], *gaussian_scores(errors, std[own]))
        return found
    smoother = Robust(known, settings, stream, threads)
    observer, random = Observer(withheld.expanded()), np.random.default_rng(0)
    for start, members in smoother.smoothed_members(
        smoother.filter(Output(len(known.time), smoothing=True))
    ):
        states = np.repeat(
            smoother.problem.states(start + np.arange(len(members)))[..., None], members.shape[2], 2
        )
        states[:, smoother.plan.estimated] = members
        some, readings = layout.select(slice(start, start + len(members)))
        for j, column in enumerate(columns):
            present = np.isfinite(values[readings, j])
            predictive = observer.predict(column, readings[present], states, some.rows[present])
            add(j, readings[present], *predictive.scores(values[readings[present], j], random))
    return found
