"""The layouts of the paper's eleven figures."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from enkbs.plots import style
from enkbs.plots.results import influence_panels
from enkbs.plots.style import BLUE, STAGES, TRUTH, WIDTH, legend_above, stacked, styled

_METHODS = {"filter": "EnKBF", "smoother": "EnKBS"}


def _last(result: xr.Dataset, length: float) -> xr.Dataset:
    return result.sel(time=slice(float(result["time"][-1]) - length, None))


@styled
def lorenz96_field(truth: xr.Dataset, last: float) -> Figure:
    state = _last(truth, last)["state"]
    state = state[:: max(len(state) // 2500, 1)]
    figure, (axes,) = stacked(1, height=2.6)
    extent = float(state["time"][0]), float(state["time"][-1]), 0.5, state.shape[1] + 0.5
    image = axes.imshow(
        state.T, origin="lower", aspect="auto", extent=extent, interpolation="nearest"
    )
    figure.colorbar(image, label="$x_j(t)$", pad=0.02)
    axes.set(xlabel="time", ylabel="state index $j$")
    return figure


@styled
def lorenz96_estimates(truth: xr.Dataset, run: xr.Dataset, last: float, title: str) -> Figure:
    run = _last(run, last).sel(variable="x1")
    figure, (axes,) = stacked(1, height=2.6)
    for stage, method in _METHODS.items():
        style.band(axes, run, stage, f"{method} ±2σ")
    reference = truth["state"].sel(variable="x1", time=run["time"])
    axes.plot(run["time"], reference, color=TRUTH, linewidth=0.6, label="reference")
    diverged = run["smoother_diverged_at"].notnull().item()
    axes.set(xlabel="time", ylabel="$x_1$", title=title + " (diverged)" * diverged)
    legend_above(axes)
    return figure


def _dyad_paths(axes: Axes, truth: xr.Dataset, title: str, threshold: float | None) -> None:
    for name, colour in (("u", style.MAGENTA), ("v", BLUE)):
        axes.plot(truth["time"], truth["state"].sel(variable=name), color=colour, label=f"${name}$")
    if threshold is not None:
        axes.axhline(threshold, color=TRUTH, linestyle="--", linewidth=0.8, label="$d_u/c$")
    axes.set(ylabel="true state", title=title)
    legend_above(axes)


@styled
def dyad_influence(
    truth: xr.Dataset, run: xr.Dataset, title: str, threshold: float | None
) -> Figure:
    figure, panels = stacked(3)
    _dyad_paths(panels[0], truth, title, threshold)
    influence_panels(panels[1], panels[2], run)
    return figure


@styled
def dyad_convergence(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(4.6, 3.4))
    axes = figure.subplots()
    for (stage, colour), marker in zip(STAGES.items(), "os", strict=True):
        errors, label = table[f"{stage}_rmse"], _METHODS[stage]
        exact = table[f"exact_{stage}_rmse"].iloc[0]
        axes.plot(table["members"], errors, marker=marker, markersize=4, color=colour, label=label)
        axes.axhline(exact, color=colour, linestyle="--", label=f"optimal {stage}")
    failed = ", ".join(map(str, table["members"][table["smoother_rmse"].isna()]))
    note = f" (diverged at {failed})" if failed else ""
    axes.set(xscale="log", xlabel="ensemble size $m$" + note, ylabel="RMSE of $v$", xmargin=0.04)
    legend_above(axes, columns=2)
    return figure


@styled
def dyad_errors(truth: xr.Dataset, run: xr.Dataset, title: str) -> Figure:
    figure, (top, middle, bottom) = stacked(3)
    _dyad_paths(top, truth, title, None)
    run = run.sel(variable="u")
    reference = truth["state"].sel(variable="u")
    for stage, colour in STAGES.items():
        error = reference - run[f"{stage}_mean"]
        middle.plot(run["time"], error, color=colour, label=_METHODS[stage])
        bottom.plot(run["time"], run[f"{stage}_std"], color=colour)
    middle.axhline(0, color=TRUTH, linestyle="--", linewidth=0.8)
    middle.set_ylabel("error in $u$")
    legend_above(middle)
    bottom.set(ylabel="std of $u$", xlabel="time", ylim=0)
    return figure


@styled
def lorenz84_learning(truth: xr.Dataset, run: xr.Dataset, shown: Sequence[int], b: float) -> Figure:
    figure = Figure(figsize=(WIDTH, 5.4))
    top, left, right = figure.subplot_mosaic("aa;bc", height_ratios=[1.3, 1]).values()
    iterations = run["iteration"].values
    shown = sorted({*(number for number in shown if number < iterations[-1]), iterations[-1]})
    reference = truth["state"].sel(variable="x", time=run["time"])
    top.plot(run["time"], reference, color=TRUTH, linewidth=2.2, label="truth")
    colours = mpl.colormaps["turbo"](np.linspace(0.12, 0.86, len(shown)))
    for number, colour in zip(shown, colours, strict=True):
        path = run["sample"].sel(iteration=number, variable="x")
        top.plot(run["time"], path, color=colour, linewidth=0.8, label=f"iteration {number}")
    top.set(xlabel="time", ylabel="$x$")
    top.set_title("(a) sampled paths of the hidden variable", pad=20)
    legend_above(top)

    wrong = (run["selected"] != (run["true_coefficients"] != 0)) & ~run["constant"]
    left.plot(iterations, np.sqrt(wrong.sum(["equation", "term"])), ".-", color=BLUE, markersize=3)
    norm = r"$\|\mathbf{C} - \mathbf{C}_\mathrm{stable}\|_F$"
    left.set(xlabel="iteration", ylabel=norm, title="(b) structure error", xmargin=0.02)

    theta = run["coefficients"].reindex(term=["x*y", "x*z"], fill_value=0)
    estimate = (theta.sel(equation="z", term="x*y") - theta.sel(equation="y", term="x*z")) / 2
    right.plot(iterations, estimate, ".-", color=BLUE, markersize=3, label="estimate")
    right.axhline(b, color=style.GREY, linestyle="--", label="truth")
    right.set(xlabel="iteration", ylabel=r"$\hat b$", title="(c) parameter $b$", xmargin=0.02)
    legend_above(right)
    return figure


@styled
def lorenz84_comparison(run: xr.Dataset) -> Figure:
    figure = Figure(figsize=(WIDTH, 4.8))
    panels = figure.subplots(3, 3, width_ratios=[3, 1, 1])
    for (path, density, memory), name in zip(panels, run["variable"].values, strict=True):
        for model, colour, dashes in (("truth", BLUE, "-"), ("identified", style.FILTER, "--")):
            one = run.sel(model=model, variable=name)
            path.plot(one["time"], one["path"], color=colour, linewidth=0.7, label=model)
            density.plot(one["centre"], one["density"], dashes, color=colour)
            memory.plot(one["lag"], one["autocorrelation"], dashes, color=colour)
        path.set(ylabel=f"${name}$", xlabel="time")
        density.set(xlabel=f"${name}$", ylabel="PDF", ylim=0)
        memory.set(xlabel="lag", ylabel="ACF")
    legend_above(panels[0, 0])
    figure.align_ylabels()
    return figure
