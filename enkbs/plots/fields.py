"""The figures of results on a grid."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from enkbs.base.kinds import axes_of
from enkbs.base.ragged import read_ragged
from enkbs.io.times.origin import shown_date
from enkbs.plots import style
from enkbs.plots.canvas import Canvas, canvas_for, scale_for
from enkbs.plots.style import FILTER, GREY, SMOOTHER, TRUTH, legend_above, styled, time_axis

_MAX_FIELDS = 3
_MAPS = 3  # times that are shown of one field; of several fields, only the middle one
_WEAK = 0.1  # of the largest ACI
_SPREAD_CMAP = "YlOrBr"


@styled
def estimates(result: xr.Dataset) -> Figure:
    """Draw the mean beside the spread and the sites, and below them the RMS of the innovations."""
    canvas = canvas_for(result)
    stage = "smoother" if "smoother_mean" in result else "filter"
    names = _first_fields(result, "variable")
    snapshots = _snapshots(canvas, len(names))
    figure, panels, below = _panels(canvas, len(names) * len(snapshots), 2)
    for name, rows in zip(names, np.split(panels, len(names)), strict=True):
        parts = [result.sel(variable=name).isel(at) for at, _ in snapshots]
        scale, colours = scale_for(np.array([part[f"{stage}_mean"] for part in parts]))
        spreads = np.array([part[f"{stage}_std"] for part in parts])
        widest = Normalize(*np.nanquantile(spreads, [0, 0.99]))
        for (left, right), part, (at, when) in zip(rows, parts, snapshots, strict=True):
            means = canvas.draw(left, part[f"{stage}_mean"], scale, colours)
            stds = canvas.draw(right, part[f"{stage}_std"], widest, _SPREAD_CMAP)
            marked = canvas.mark_sites(right, result.isel(time=[at["time"]]) if at else result)
            left.set_title(f"{name}, {stage}{when}{canvas.place}")
            right.set_title("its spread" + ", and where values were taken" * marked)
        for axes in rows.flat:
            axes.label_outer()
        left.figure.colorbar(means, ax=list(rows[:, 0]), aspect=12 * len(rows))
        right.figure.colorbar(stds, ax=list(rows[:, 1]), aspect=12 * len(rows))
    _innovations(below, result)
    return figure


@styled
def paths(result: xr.Dataset) -> Figure:
    canvas = canvas_for(result)
    names = _first_fields(result, "variable")
    snapshots = _snapshots(canvas, 1)
    figure = Figure(figsize=(style.WIDTH, len(names) * _row_height(canvas, max(len(snapshots), 2))))
    panels = figure.subplots(len(names), len(snapshots), sharex=True, sharey=True, squeeze=False)
    for name, row in zip(names, panels, strict=True):
        field = result["state"].sel(variable=name)
        scale, colours = scale_for(field.values)
        for axes, (at, when) in zip(row, snapshots, strict=True):
            mesh = canvas.draw(axes, field.isel(at), scale, colours)
            axes.set_title(f"{name}{when}{canvas.place}")
            axes.label_outer()
        figure.colorbar(mesh, ax=list(row))
    return figure


@styled
def influence(result: xr.Dataset) -> Figure:
    """Show where each cause acts, and for how long: against time, or as a time mean on a map."""
    canvas = canvas_for(result)
    names = _first_fields(result, "cause")
    has_range = "cir" in result  # the maps of earlier releases have none
    figure, panels, below = _panels(canvas, len(names), 1 + has_range)
    for name, row in zip(names, panels, strict=True):
        aci = result["aci"].sel(cause=name)
        strength = aci.mean("time") if canvas.is_map else aci
        _draw_measure(canvas, row[0], strength, "ACI (nats)")
        marked = canvas.mark_sites(row[0], result)
        title = f"{name} → {result.attrs['effects']:.40}{', mean over time' * canvas.is_map}"
        row[0].set_title(title + canvas.place + ", and the sites" * marked)
        if has_range:
            cir = result["cir"].sel(cause=name)
            # The range of a weak influence is mostly that of its sampling error.
            shown = cir.weighted(aci.fillna(0)).mean("time") if canvas.is_map else cir
            strong = strength > _WEAK * strength.quantile(0.998).item()
            _draw_measure(canvas, row[1], shown.where(strong), "CIR (time)")
            row[1].set_title("its range, blank where the ACI is weak")
            row[1].label_outer()
        below.plot(time_axis(result), aci.mean(axes_of(result)), label=name)
    if (floor := float(result["aci_noise_floor"])) > 0:
        below.axhline(floor, color=FILTER, linestyle=":", label="noise floor")
    below.set(xlabel="time", ylabel="mean ACI", ylim=0)
    legend_above(below)
    return figure


@styled
def fit(history: xr.Dataset) -> Figure:
    """Draw each observation against its forecast, and the innovations against time."""
    names = _first_fields(history, "observed")
    figure = Figure(figsize=(style.WIDTH, 0.3 + 2.4 * len(names)))
    panels = figure.subplots(len(names), 2, width_ratios=[1, 2], squeeze=False)
    for name, (left, right) in zip(names, panels, strict=True):
        column = history.sel(observed=name)
        size = style.point_size(int(column["observations"].count()))
        left.plot(column["fitted"], column["observations"], ".", color=SMOOTHER, markersize=size)
        left.axline((float(column["observations"].mean()),) * 2, slope=1, color=GREY)
        left.set(xlabel="predicted", ylabel=f"{name}, measured")
        right.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        right.plot(column["time"], column["innovation"], ".", color=TRUTH, markersize=size)
        right.set(xlabel="time", ylabel="residual / σ")
    return figure


def _draw_measure(canvas: Canvas, axes: Axes, values: xr.DataArray, label: str) -> None:
    scale = Normalize(0, float(values.fillna(0).quantile(0.998)) or 1.0)
    axes.figure.colorbar(canvas.draw(axes, values, scale, _SPREAD_CMAP), ax=axes, label=label)


def _first_fields(result: xr.Dataset, dimension: str) -> list[str]:
    return list(result[dimension].values[:_MAX_FIELDS])


def _snapshots(canvas: Canvas, fields: int) -> list[tuple[dict[str, int], str]]:
    """Return what to select for each panel of a field, and the words for it in the title."""
    if not canvas.is_map:
        return [({}, "")]
    time = canvas.result["time"].values
    shares = np.linspace(0, 1, _MAPS + 1)[1:] if fields == 1 else [0.5]
    rows = np.unique(np.round(np.multiply(shares, len(time) - 1)).astype(int)).tolist()
    numeric = time.dtype.kind == "f"
    return [
        ({"time": k}, f", t = {time[k]:g}" if numeric else f", {shown_date(time[k])}") for k in rows
    ]


def _row_height(canvas: Canvas, columns: int) -> float:
    """Return the height of a row of panels, in inches."""
    return 0.55 + canvas.aspect * 0.7 * style.WIDTH / columns


def _panels(canvas: Canvas, rows: int, columns: int) -> tuple[Figure, Any, Axes]:
    """Make a grid of panels for fields, above one panel for a time series."""
    heights = [_row_height(canvas, columns if canvas.is_map else 2)] * rows
    figure = Figure(figsize=(style.WIDTH, sum(heights) + 1.7))
    parts: Any = figure.subfigures(2, height_ratios=[sum(heights) + 0.3, 1.4])
    upper, lower = parts
    panels = upper.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    return figure, panels, lower.subplots()


def _innovations(axes: Axes, result: xr.Dataset) -> None:
    layout, (innovations,) = read_ragged(result, "site_innovation")
    for name, column in zip(_first_fields(result, "observed"), innovations.T, strict=False):
        counts = layout.sums(np.isfinite(column).astype(int))
        seen = counts > 0
        size = np.sqrt(layout.sums(np.nan_to_num(column) ** 2)[seen] / counts[seen])
        axes.plot(time_axis(result)[seen], size, ".-", markersize=2, label=name)
    axes.axhline(1, color=GREY, linestyle="--", label="ideal")
    axes.set(xlabel="time", ylabel="RMS / σ", title="innovation check", ylim=0)
    legend_above(axes)
