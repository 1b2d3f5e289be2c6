"""The figure of a smoother: observations as points on its band, and the diagnostics below."""

from itertools import islice
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from enkbs.base.ragged import read_ragged
from enkbs.base.stacking import RUN, each_run
from enkbs.plots import readings, style
from enkbs.plots.style import GREY, MOST_PANELS, STAGES, TRUTH, legend_above, thinned, time_axis

_MOST_COLUMNS = 3


@style.styled
def estimates(result: xr.Dataset) -> Figure:
    """Draw the observations, the estimates, the innovations and, with a truth, the calibration."""
    measured = _measured_variables(result)
    estimated = set(result["variable"].values)
    derived = [name for name, variable in measured.items() if not variable][:MOST_PANELS]
    exact = [name for name, variable in measured.items() if variable and variable not in estimated]
    rows = bool(exact) + len(derived) + min(len(estimated), MOST_PANELS) + 1
    verified = "truth" in result and bool(_judged(result).any())
    figure = Figure(figsize=(style.WIDTH, 1.6 * rows + 2.2 * verified + 0.5))
    heights = [1.0] * (rows - 1) + [0.55] + [1.3] * verified
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    top = figure.add_subplot(grid[0, :])
    panels = [top, *(figure.add_subplot(grid[row, :], sharex=top) for row in range(1, rows))]

    free = list(panels)
    if exact:
        axes = free.pop(0)
        for name in style.first_names(result.sel(observed=exact), "observed", axes):
            draw_series(axes, result["observations"].sel(observed=name), label=name)
        axes.set_ylabel("observed")
        legend_above(axes)
    for name in derived:
        _draw_observed_quantity(free.pop(0), result.sel(observed=name))
    for axes, name in zip(free, style.first_names(result, "variable", free[0]), strict=False):
        _draw_variable(axes, result, name)
    for axes in panels[:-1]:
        _mark_forecast(axes, result)
        axes.tick_params(labelbottom=False)
    style.legend_for(panels[bool(exact) : -1])
    _innovations(panels[-1], result)
    if verified:
        _calibration(figure.add_subplot(grid[-1, 0]), figure.add_subplot(grid[-1, 1]), result)
    return figure


@style.styled
def estimates_of_runs(stack: xr.Dataset) -> Figure:
    """Draw a row for each of the first runs, with a panel for each of the first quantities."""
    runs = dict(islice(each_run(stack), MOST_PANELS))
    measured = _measured_variables(next(iter(runs.values())))
    derived = [name for name, variable in measured.items() if not variable]
    shown = [*derived, *stack["variable"].values.tolist()][:_MOST_COLUMNS]
    figure = Figure(figsize=(style.WIDTH, 1.3 * len(runs) + 0.8))
    grid = figure.subplots(len(runs), len(shown), squeeze=False)
    for panels, (run, result) in zip(grid, runs.items(), strict=True):
        for j, (axes, name) in enumerate(zip(panels, shown, strict=True)):
            if j < len(derived) and name in result["observed"].values:
                _draw_observed_quantity(axes, result.sel(observed=name))
            elif name in result["variable"].values:
                _draw_variable(axes, result, name)
            _mark_forecast(axes, result)
        panels[0].set_title(f"run {run:.40}", loc="left", parse_math=False)
    for axes in grid[-1]:
        axes.set_xlabel("time")
    handles, labels = grid[0, -1].get_legend_handles_labels()
    more = (
        f"The first {len(runs)} of {stack.sizes[RUN]} runs" if stack.sizes[RUN] > len(runs) else ""
    )
    figure.legend(handles, labels, loc="outside upper right", ncols=len(labels), title=more)
    return figure


def _measured_variables(result: xr.Dataset) -> dict[str, str]:
    """Map each observed column to the variable that it measures, or to "" for an expression."""
    names = result["observed"].values
    variables = result["measured_variable"].values if "measured_variable" in result else names
    return dict(zip(map(str, names), map(str, variables), strict=True))


def draw_series(axes: Axes, values: xr.DataArray, **marks: Any) -> None:
    """Draw a complete series as a line, and one with gaps as points."""
    shown = thinned(values.dropna("time"))
    form = "." if values.isnull().any() else "-"
    axes.plot(time_axis(shown), shown, form, markersize=style.point_size(shown.size), **marks)


def _draw_observations(
    axes: Axes, column: xr.Dataset, near: xr.DataArray, marker: str = "."
) -> None:
    """An angle is drawn on the turn that is nearest the estimate."""
    time, centre, values = time_axis(column), near.values, column["observations"].values
    if "replicates" in column:
        keys = [key for key in ("replicates", "censored", "trials", "period") if key in column]
        layout, tables = read_ragged(column, *keys)
        time, centre, values = time[layout.rows], centre[layout.rows], tables[0]
        by_reading = {key: ("point", table) for key, table in zip(keys, tables, strict=True)}
        column = column.drop_vars(keys).assign(by_reading)
    if period := float(column.get("wrap", 0.0)):
        values = values + period * ((centre - values) / period).round()
    label = f"measured {column['observed'].item()}" if marker != "." else "measured"
    marks = {"color": TRUTH, "zorder": 3, "marker": marker, "label": label}
    readings.draw(axes, time, values, column, **marks)


def draw_measured(axes: Axes, result: xr.Dataset, name: str, near: xr.DataArray) -> None:
    """Draw the observations of each column that measures this variable directly."""
    columns = [key for key, variable in _measured_variables(result).items() if variable == name]
    for column, marker in zip(columns, "." if len(columns) == 1 else "x+123", strict=False):
        _draw_observations(axes, result.sel(observed=column), near, marker)


def _draw_variable(axes: Axes, result: xr.Dataset, name: str) -> None:
    one = result.sel(variable=name)
    shown = thinned(one)
    stages = [stage for stage in STAGES if f"{stage}_mean" in one]
    for stage in stages:
        style.band(axes, shown, stage, f"{stage} ±2σ")
    if "truth" in one and one["truth"].notnull().any():
        known = thinned(one["truth"].dropna("time"))
        axes.plot(time_axis(known), known, color=TRUTH, linewidth=0.7, label="truth")
    draw_measured(axes, result, name, one[f"{stages[-1]}_mean"])
    _set_limits(axes, shown, stages)
    axes.set_ylabel(name)


def _draw_observed_quantity(axes: Axes, column: xr.Dataset) -> None:
    stages = [stage for stage in STAGES if f"{stage}_fitted" in column]
    moments = {f"{stage}_mean": column[f"{stage}_fitted"] for stage in stages}
    moments |= {f"{stage}_std": column[f"{stage}_fitted_std"] for stage in stages}
    shown = thinned(xr.Dataset(moments))
    for stage in stages:
        style.band(axes, shown, stage, f"{stage} ±2σ")
    _draw_observations(axes, column, moments[f"{stages[-1]}_mean"])
    _set_limits(axes, shown, stages)
    axes.set_ylabel(readings.axis_label(column))


def _set_limits(axes: Axes, moments: xr.Dataset, stages: list[str]) -> None:
    """Let the last stage and the lines set the scale, and not the filter's wide first guess."""
    mean, std = (moments[f"{stages[-1]}_{part}"].values for part in ("mean", "std"))
    lines = [line.get_ydata() for line in axes.lines]
    drawn = np.concatenate([mean - 2 * std, mean + 2 * std, *lines])
    low = np.nanmin(drawn)
    high = np.nanmax(drawn)
    if low < high:
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))


def _mark_forecast(axes: Axes, result: xr.Dataset) -> None:
    model_time = result["model_time" if "model_time" in result.coords else "time"].values
    last = model_time.searchsorted(float(result.get("last_measured", np.inf)), "right") - 1
    if last < len(model_time) - 1:
        axes.axvline(time_axis(result)[last], color=GREY, linestyle=":", label="last value")


def _innovations(axes: Axes, result: xr.Dataset) -> None:
    """Map the innovations' bias by time and column. On track, each cell is standard normal."""
    window = max(result.sizes["time"] // 200, 1)
    names = result["observed"].values
    windows = (
        result[["innovation", "lost_track"]].drop_vars("time").coarsen(time=window, boundary="trim")
    )
    sums = windows.sum()
    counts = windows.count()
    bias = sums["innovation"] / counts["innovation"].where(lambda count: count > 0) ** 0.5
    time = time_axis(result)[window // 2 :: window][: len(bias)]
    rows = np.arange(len(names))
    edges = np.append(time_axis(result)[: len(bias) * window : window], time_axis(result)[-1])
    mesh = axes.pcolormesh(
        edges, np.arange(len(names) + 1) - 0.5, bias.T, cmap="RdBu_r", vmin=-6, vmax=6
    )
    when, where = np.nonzero(sums["lost_track"].values)
    label = "lost track" if len(when) else "lost track: never"
    axes.plot(time[when], where, "kx", markersize=4, label=label)
    every = -(-len(names) // 3)
    axes.set(yticks=rows[::every], yticklabels=names[::every], xlabel="time")
    axes.set_title("innovation check")
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.01, 0, 0.015, 1)), label="bias / σ")
    legend_above(axes)


def _judged(result: xr.Dataset) -> xr.DataArray:
    """Say where the truth is known, for the variables that have a spread to set beside it."""
    return result["truth"].notnull() & (result["filter_std"].mean("time") > 0)


def _calibration(left: Axes, right: Axes, result: xr.Dataset) -> None:
    known = _judged(result).values
    scale = np.broadcast_to(result["filter_std"].mean("time").values, known.shape)[known]
    for stage, colour in STAGES.items():
        if f"{stage}_mean" not in result:
            continue
        counts = result[f"{stage}_rank_histogram"].sum("variable").values
        bins = np.array_split(counts / counts.mean(), min(len(counts), 21))
        edges = np.cumsum([0, *map(len, bins)]) / len(counts)
        left.stairs([part.mean() for part in bins], edges, color=colour, label=stage)
        spread = result[f"{stage}_std"].values[known] / scale
        error = (result[f"{stage}_mean"] - result["truth"]).values[known] / scale
        groups = np.array_split(np.argsort(spread), min(len(spread), 8))
        rms = [[np.sqrt(np.mean(values[at] ** 2)) for at in groups] for values in (spread, error)]
        right.plot(*rms, "o-", color=colour, markersize=3)
    left.axhline(1, color=GREY, linestyle="--", label="calibrated")
    left.set(xlabel="rank of the truth", ylabel="relative frequency", ylim=0)
    legend_above(left)
    right.axline((0, 0), slope=1, color=GREY, linestyle="--")
    right.margins(0.08)
    right.set(xlabel="spread", ylabel="RMS error", title="in units of the filter's mean spread")
