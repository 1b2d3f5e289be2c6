"""Rows from further files, such as inputs with times of their own, merged into a record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.base.arrays import Floats, snapped
from enkbs.base.options import option
from enkbs.base.ragged import Ragged, read_ragged
from enkbs.errors import InputError, listing, warn
from enkbs.io.observations import read_records
from enkbs.io.sources import listed_sources
from enkbs.io.times.extension import dates_at
from enkbs.io.times.units import SECONDS, unit_name
from enkbs.models.inputs import with_earlier
from enkbs.models.model import Model

# These options say how a user writes dates and numbers. The rest describe one file.
_SHARED = "time_zone", "date_order", "decimal", "missing", "drop_land"
_ALIKE = 1e-9  # of a record's length: times that differ by less are one


def read_beside(
    sources: Any,
    model: Model,
    reading: Mapping[str, Any],
    wanted: Sequence[str],
    run_column: str | None = None,
) -> list[xr.Dataset]:
    """Read files that go with a record, for these columns, as that record's options allow.

    A file that has the run column gives a record for each run. So does a file of events that has
    the one column by which `where` chooses a run.
    """
    if model.events and len(where := reading.get("where", {})) == 1:
        run_column = run_column or next(iter(where))
    options = {key: reading[key] for key in _SHARED if key in reading}
    if renamed := {name: old for name, old in reading.get("columns", {}).items() if name in wanted}:
        options["columns"] = renamed
    found = []
    for source in [] if sources is None else listed_sources(sources):
        if isinstance(source, xr.Dataset) and "ignored" in source.attrs:  # it has been read
            found.append(source)
        else:
            found += read_records([source], model, run_column, wanted, True, **options)
    return found


def with_inputs(
    record: xr.Dataset, sources: Sequence[xr.Dataset], model: Model, is_resumed: bool = False
) -> xr.Dataset:
    """Add the inputs and events of these sources, over the record's own span of time."""
    time, delayed = record["time"].values, {delay.source.text for delay in model.delays}
    record = _with_named_events(record, sources, model)
    for source in sources:
        if source.attrs.get("run_value", "") not in ("", record.attrs.get("run_value")):
            continue
        rows = readings_of(source, record, model)
        if not (names := [name for name in model.inputs if name in rows]):
            raise InputError(f"A file of inputs has none of the model's ({listing(model.inputs)}).")
        for name in names:
            own = rows[[*model.axes, name]].dropna(subset=name)
            earlier = own[name][own.index < time[0]]
            if name in delayed and earlier.size:
                record = with_earlier(record, name, np.array([earlier.index, earlier]))
            if name not in model.events:
                within = _at_times(
                    own, name, _times_for(own, name, time, model), model.inputs[name]
                )
            elif is_resumed or earlier.empty:
                within = own[(own.index >= time[0]) & (own.index <= time[-1])]
            else:
                run = source.attrs.get("run_value", "")
                raise InputError(
                    f"The event {name}{run and f' of the run {run}'} comes before the record, by "
                    f"{time[0] - earlier.index[0]:g} {model.time_unit or 'in model time'}. Give "
                    "the model an earlier `start`, or remove the event."
                )
            record = merged(record, within, model)
    return record


def require_matching_runs(records: Sequence[xr.Dataset], sources: Sequence[xr.Dataset]) -> None:
    """A run may have no events, but if none has any, the two files must name the runs unalike."""
    own, theirs = ({one.attrs.get("run_value", "") for one in some} for some in (records, sources))
    if theirs - {""} and own.isdisjoint(theirs - {""}):
        raise InputError(
            f"The further file has the runs {listing(sorted(theirs - {''}))}, but the record has "
            f"{listing(sorted(own))}. Spell them alike."
        )
    if (unused := theirs - own - {""}) and (lacking := own - theirs):
        warn(
            f"The further file has rows for the run {listing(sorted(unused))}, which the record "
            f"lacks, and none for the run {listing(sorted(lacking))}. Check their spelling."
        )
    shared = (one for one in sources if len(records) > 1 and not one.attrs.get("run_value"))
    for ignored in filter(None, (one.attrs.get("ignored") for one in shared)):
        warn(
            f"Every run gets all the rows of a further file, whose column {ignored} is ignored. If "
            f"that column names the runs, give it as {option('run_column')}, under the same name "
            "as in any table of several runs. Otherwise remove it."
        )


def _with_named_events(
    record: xr.Dataset, sources: Sequence[xr.Dataset], model: Model
) -> xr.Dataset:
    """Count the events of a further file among the empty columns, for a run that has none."""
    named = [n for one in sources for n in (*one["variable"].values, *one.attrs["empty"].split())]
    empty = [*record.attrs.get("empty", "").split(), *(n for n in model.events if n in named)]
    return record.assign_attrs(empty=" ".join(empty)) if model.events else record


def _times_for(rows: pd.DataFrame, name: str, time: Floats, model: Model) -> Floats:
    """Return an input's own times within a record, with the record's ends if it spans those.

    A step function sees an input only when a step begins, so it gets the steps around each time.
    """
    own = np.unique(rows.index)
    wanted = own
    if model.step:
        steps = ((own - time[0]) / model.step.dt).round(6)
        wanted = time[0] + model.step.dt * np.union1d(np.floor(steps), np.ceil(steps))
        wanted = _snapped(wanted[wanted >= own[0] - 1e-6 * model.step.dt], time)
    applies = own[0] <= time[-1] or model.inputs[name] == "backfill"
    return np.unique(wanted.clip(time[0], time[-1])) if applies else own[:0]


def _at_times(rows: pd.DataFrame, name: str, times: Floats, kind: str) -> pd.DataFrame:
    """Return the input's rows at these times, which are held or interpolated from its own."""
    own, starts = np.unique(rows.index, return_index=True)
    blocks = np.split(rows.to_numpy(), starts[1:])
    found, rounding = [np.empty((0, rows.shape[1]))], _ALIKE * np.ptp(own)
    sources = own.searchsorted(times + rounding, "right") - 1
    if kind == "backfill":
        sources = own.searchsorted(times - rounding)
    for time, k in zip(times, sources.clip(0, len(own) - 1), strict=True):
        block = blocks[k]
        if kind == "linear" and own[k] < time and k + 1 < len(own):
            if not np.array_equal(block[:, :-1], blocks[k + 1][:, :-1]):
                raise InputError(
                    f"The input {name} must have the same sites on both sides of t = {time:g}."
                )
            block = block + (time - own[k]) / (own[k + 1] - own[k]) * (blocks[k + 1] - block)
        found.append(block)
    return pd.DataFrame(
        np.vstack(found), np.repeat(times, [len(one) for one in found[1:]]), rows.columns
    )


def _snapped(time: Floats, own: Floats) -> Floats:
    return snapped(time, own, _ALIKE * np.ptp(own))


def readings_of(source: xr.Dataset, record: xr.Dataset, model: Model) -> pd.DataFrame:
    """Return the readings of a source, with their times on this record's clock as the index."""
    layout, values = _table(source)
    time, own = source["time"].values.astype(float), record["time"].values
    if ("date" in source.coords) != ("date" in record.coords):
        kinds = ("dates", "numbers") if "date" in record.coords else ("numbers", "dates")
        raise InputError(
            f"The record's times are {kinds[0]}, but those of a further file are {kinds[1]}."
        )
    if "date" in source.coords and model.time_unit:
        first = record["date"].values[0]
        try:
            known, wanted = (_seconds(one["date"].values - first) for one in (record, source))
        except TypeError:
            raise InputError("A further file has another calendar than the record.") from None
        beyond = (wanted - wanted.clip(0, known[-1])) / SECONDS[unit_name(model.time_unit)]
        time = np.interp(wanted, known, own) + beyond
    return pd.DataFrame(values, _snapped(time, own)[layout.rows], source["variable"].values)


def _seconds(durations: np.ndarray) -> Floats:
    return np.asarray(pd.to_timedelta(durations).total_seconds())


def _table(record: xr.Dataset, key: str | None = None) -> tuple[Ragged, Floats]:
    """Return an array of the record by reading. By default it is that of the values."""
    key = key or ("replicates" if "replicates" in record else "state")
    record = record.transpose("time", ..., "variable")
    if "replicates" in record:
        layout, tables = read_ragged(record, "replicates", key)
        return layout, tables[1]
    return Ragged(np.ones(record.sizes["time"], int)), record[key].values.reshape(
        record.sizes["time"], -1
    )


def merged(record: xr.Dataset, rows: pd.DataFrame, model: Model) -> xr.Dataset:
    """Add these rows of inputs, whose index is their time. They may have no columns."""
    names = list(dict.fromkeys([*record["variable"].values.tolist(), *rows.columns]))
    time = np.union1d(record["time"].values, rows.index)
    longer = (
        record.drop_vars("date", errors="ignore").reindex(time=time, variable=names).copy(deep=True)
    )
    longer["time"].attrs = record["time"].attrs
    if "date" in record.coords and model.time_unit:
        longer["date"] = "time", dates_at(record, unit_name(model.time_unit), time)
        longer = longer.set_coords("date")
    state = longer["state"].transpose("time", "variable").values
    at = time.searchsorted(rows.index)
    inputs = [name for name in rows.columns if name in model.inputs]
    differing = [name for name in inputs if model.grid and rows[name].nunique() > 1]
    if differing or (model.grid and "replicates" not in longer and inputs):
        longer = _with_readings(longer, at, rows.reindex(columns=names).to_numpy())
    for name in inputs:
        new = rows[name].groupby(at).first().dropna()
        old = state[new.index, names.index(name)]
        if (
            name not in differing
            and (clash := np.isfinite(old) & ~np.isclose(old, new, 1e-9, 0)).any()
        ):
            raise InputError(
                f"The input {name} is given twice at t = {time[new.index[clash.argmax()]]:g}, with "
                "different values. Keep it in one file."
            )
        state[new.index, names.index(name)] = new
    return longer.assign(state=(("time", "variable"), state))


def _with_readings(record: xr.Dataset, at: np.ndarray, values: Floats) -> xr.Dataset:
    """On a grid, each further row is a reading of its own."""
    layout, old = _table(record)
    tables = {"replicates": np.vstack([old, values])}
    if "censored" in record:
        tables["censored"] = np.vstack([_table(record, "censored")[1], np.zeros_like(values)])
    rows = np.append(layout.rows, at)
    kept = np.flatnonzero(
        np.isfinite(tables["replicates"]).any(axis=1)
        | (np.bincount(at, minlength=len(layout.counts)) == 0)[rows]
    )
    order, layout = kept[rows[kept].argsort(kind="stable")], Ragged(np.bincount(rows[kept]))
    record = record.drop_vars([*tables, "first_reading", "reading_count"], errors="ignore")
    for key, table in tables.items():
        record = record.assign(layout.stored(key, table[order], "replicate", "variable"))
    return record
