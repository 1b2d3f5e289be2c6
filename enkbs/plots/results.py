"""One figure for each kind of result."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from enkbs.plots import style
from enkbs.plots.style import BLUE, FILTER, GREY, STAGES, TRUTH, legend_above, styled, time_axis

MOST_PANELS = 5
MOST_POINTS = 5000


def plot(result: Any, path: str | Path | None = None) -> Figure:
    """Draw what `simulate`, `sample`, `smooth`, `causal_influence` or `discover` returned."""
    dataset = result if isinstance(result, xr.Dataset) else result.history
    kinds = {"coefficients": learning, "aci": influence, "filter_mean": estimates, "state": paths}
    figure = next(draw for key, draw in kinds.items() if key in dataset)(dataset)
    if path is not None:
        style.save(figure, path)
    return figure


def _thinned(result: xr.Dataset) -> xr.Dataset:
    return result.isel(time=slice(None, None, -(-result.sizes["time"] // MOST_POINTS)))


def _first(result: xr.Dataset, dimension: str, axes: Axes) -> list[str]:
    names = list(result[dimension].values)
    if len(names) > MOST_PANELS:
        axes.set_title(f"first {MOST_PANELS} of {len(names)}")
    return names[:MOST_PANELS]


@styled
def paths(result: xr.Dataset) -> Figure:
    result = _thinned(result)
    figure, panels = style.stacked(min(result.sizes["variable"], MOST_PANELS))
    for axes, name in zip(panels, _first(result, "variable", panels[0]), strict=True):
        axes.plot(time_axis(result), result["state"].sel(variable=name), color=BLUE)
        axes.set_ylabel(name)
    panels[-1].set_xlabel("time")
    return figure


@styled
def estimates(result: xr.Dataset) -> Figure:
    """Observations, estimates, the innovation check and, with a truth, the calibration."""
    rows, verified = min(result.sizes["variable"], MOST_PANELS) + 2, "truth" in result
    figure = Figure(figsize=(style.WIDTH, 1.5 * rows + 2.2 * verified + 0.4))
    grid = figure.add_gridspec(rows + verified, 2, height_ratios=[1] * rows + [1.3] * verified)
    first = figure.add_subplot(grid[0, :])
    panels = [first, *(figure.add_subplot(grid[row, :], sharex=first) for row in range(1, rows))]
    shown = _thinned(result)
    _observations(first, shown)
    for axes, name in zip(panels[1:], _first(shown, "variable", panels[1]), strict=False):
        one = shown.sel(variable=name)
        for stage in (stage for stage in STAGES if f"{stage}_mean" in one):
            style.band(axes, one, stage, f"{stage} ±2σ")
        if verified:
            axes.plot(time_axis(one), one["truth"], color=TRUTH, linewidth=0.7, label="truth")
        axes.set_ylabel(name)
    legend_above(panels[1])
    _innovations(panels[-1], result)
    for axes in panels[:-1]:
        axes.tick_params(labelbottom=False)
    if verified:
        _calibration(figure.add_subplot(grid[-1, 0]), figure.add_subplot(grid[-1, 1]), result)
    return figure


def _observations(axes: Axes, result: xr.Dataset) -> None:
    for name in _first(result, "observed", axes):
        axes.plot(time_axis(result), result["observations"].sel(observed=name), label=name)
    axes.set_ylabel("observed")
    legend_above(axes)


def _innovations(axes: Axes, result: xr.Dataset) -> None:
    """A map of when and where, from sums over windows that are standard normal on track."""
    window, names = max(result.sizes["time"] // 200, 1), result["observed"].values
    windows = (
        result[["innovation", "lost_track"]].drop_vars("time").coarsen(time=window, boundary="trim")
    )
    sums, counts = windows.sum(), windows.count()
    bias = sums["innovation"] / counts["innovation"].where(lambda count: count > 0) ** 0.5
    time, rows = time_axis(result)[window // 2 :: window][: len(bias)], np.arange(len(names))
    edges = np.append(time_axis(result)[: len(bias) * window : window], time_axis(result)[-1])
    mesh = axes.pcolormesh(
        edges, np.arange(len(names) + 1) - 0.5, bias.T, cmap="RdBu_r", vmin=-6, vmax=6
    )
    when, where = np.nonzero(sums["lost_track"].values)
    axes.plot(
        time[when], where, "kx", markersize=4, label="lost track" + (": never" * (not len(when)))
    )
    every = -(-len(names) // 5)
    axes.set(yticks=rows[::every], yticklabels=names[::every], xlabel="time")
    axes.set_title("innovation check")
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.01, 0, 0.015, 1)), label="bias / σ")
    legend_above(axes)


def _calibration(left: Axes, right: Axes, result: xr.Dataset) -> None:
    known = result["truth"].notnull().values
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


def influence_panels(range_axes: Axes, metric_axes: Axes, result: xr.Dataset) -> None:
    time = time_axis(result)
    range_axes.plot(time, result["cir"], color=BLUE, label="forward")
    if "backward_cir" in result:
        range_axes.plot(
            time,
            result["backward_cir"],
            color=style.MAGENTA,
            linewidth=0.4,
            zorder=1,
            label="backward",
        )
        legend_above(range_axes)
    range_axes.set(ylabel="CIR (time)", ylim=0)
    metric_axes.plot(time, result["aci"], color=TRUTH, label="ACI")
    if 0 < (floor := float(result["aci_noise_floor"])) < np.inf:
        metric_axes.axhline(floor, color=FILTER, linestyle=":", label="noise floor")
        legend_above(metric_axes)
    metric_axes.set(ylabel="ACI (nats)", xlabel="time", ylim=0)


@styled
def influence(result: xr.Dataset) -> Figure:
    result = _thinned(result)
    figure, panels = style.stacked(4)
    _observations(panels[0], result)
    cause = result.attrs["causes"].split(", ")[0]
    for stage in STAGES:
        style.band(panels[1], result.sel(variable=cause), stage, f"{stage} ±2σ")
    panels[1].set_ylabel(cause)
    legend_above(panels[1])
    influence_panels(panels[2], panels[3], result)
    panels[2].set_title(f"{result.attrs['causes']:.40} → {result.attrs['effects']:.40}")
    return figure


@styled
def learning(history: xr.Dataset) -> Figure:
    """The coefficients of each equation by iteration; terms that were dropped are grey."""
    figure, panels = style.stacked(min(history.sizes["equation"], MOST_PANELS), height=1.8)
    for axes, name in zip(panels, _first(history, "equation", panels[0]), strict=True):
        for term, values in history["coefficients"].sel(equation=name).groupby("term"):
            marks = {"label": term} if values[-1] else {"color": "0.8", "zorder": 1}
            axes.plot(history["iteration"], values.squeeze("term"), ".-", markersize=2, **marks)
        axes.set_ylabel(f"terms of d{name}/dt")
        if count := len(axes.get_legend_handles_labels()[0]):
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), ncols=-(-count // 8))
    panels[-1].set_xlabel("iteration")
    panels[-1].locator_params("x", integer=True)
    return figure
