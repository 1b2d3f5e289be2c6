"""One figure for each kind of result."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from enkbs.base.kinds import Kind, Result, axes_of, dataset_of, kind_of
from enkbs.base.public import public
from enkbs.base.stacking import each_run, is_stack
from enkbs.errors import warn
from enkbs.models.names import left_side
from enkbs.plots import fields, style
from enkbs.plots.estimates import draw_measured, draw_series, estimates, estimates_of_runs
from enkbs.plots.fits import fit
from enkbs.plots.graph import graph
from enkbs.plots.scores import verification
from enkbs.plots.style import BLUE, MOST_PANELS, TRUTH, first_names, legend_above, styled, thinned


@public
def plot(result: Result, path: str | Path | None = None) -> Figure:
    """Draw a result.

    Parameters
    ----------
    result
        What `simulate`, `smooth`, `causal_influence`, `sample`, `fit`, `discover` or `causal_graph`
        returned.
    path
        Where to save the figure, as .png, .pdf or .svg.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If `result` is none of those.

    Examples
    --------
    >>> figure = enkbs.plot(enkbs.simulate("dyad", duration=2, dt=0.01))
    >>> [axes.get_ylabel() for axes in figure.axes]
    ['u', 'v']
    """
    dataset = dataset_of(result)
    layouts = {
        Kind.PATH: paths,
        Kind.ESTIMATES: estimates,
        Kind.INFLUENCE: influence,
        Kind.FIT: fit,
        Kind.DISCOVERY: learning,
        Kind.GRAPH: graph,
        Kind.VERIFICATION: verification,
    }
    if axes_of(dataset) or "grid" in dataset.attrs:
        layouts |= {Kind.PATH: fields.paths, Kind.ESTIMATES: fields.estimates}
        layouts |= {Kind.INFLUENCE: fields.influence, Kind.FIT: fields.fit}
    if is_stack(dataset) and axes_of(dataset):  # one run's fields fill the figure
        name, dataset = next(each_run(dataset))
        warn(f"The figure shows only the first run, {name}.")
    elif is_stack(dataset):
        layouts[Kind.ESTIMATES] = estimates_of_runs
    figure = layouts[kind_of(dataset)](dataset)
    if path is not None:
        style.save(figure, path)
    return figure


@styled
def paths(result: xr.Dataset) -> Figure:
    """Draw a panel for each variable, and one with points for each measurement."""
    result = thinned(result)
    time = style.time_axis(result)
    measured = list(result["measurement"].values[:MOST_PANELS]) if "measurements" in result else []
    figure, panels = style.stacked(min(result.sizes["variable"], MOST_PANELS) + len(measured))
    for axes, name in zip(panels, first_names(result, "variable", panels[0]), strict=False):
        axes.plot(time, result["state"].sel(variable=name), color=BLUE)
        axes.set_ylabel(name)
    for axes, name in zip(panels[::-1], measured[::-1], strict=False):
        values = result["measurements"].sel(measurement=name)
        axes.plot(time, values, ".", color=TRUTH, markersize=2)
        axes.set_ylabel(f"{name}, measured")
    panels[-1].set_xlabel("time")
    return figure


def influence_panels(range_axes: Axes, metric_axes: Axes, result: xr.Dataset) -> None:
    time = style.time_axis(result)
    range_axes.plot(time, result["cir"], color=BLUE, label="forward")
    if "backward_cir" in result:
        cir = result["backward_cir"]
        range_axes.plot(time, cir, color=style.MAGENTA, linewidth=0.4, zorder=1, label="backward")
        legend_above(range_axes)
    range_axes.set(ylabel="CIR (time)", ylim=0)
    metric_axes.plot(time, result["aci"], color=TRUTH, label="ACI")
    if 0 < (floor := float(result["aci_noise_floor"])) < np.inf:
        metric_axes.axhline(floor, color=style.FILTER, linestyle=":", label="noise floor")
        legend_above(metric_axes)
    metric_axes.set(ylabel="ACI (nats)", xlabel="time", ylim=0)


@styled
def influence(result: xr.Dataset) -> Figure:
    """Draw the first few effects, conditioning columns and causes, and then CIR and ACI."""
    notes = result.attrs
    effects, given, causes = (
        [name for name in str(notes.get(key, "")).split(", ")[:most] if name]
        for key, most in (("effects", 3), ("conditioned_on", 2), ("causes", 2))
    )
    figure, panels = style.stacked(len(effects) + len(given) + len(causes) + 2, height=1.3)
    for axes, name in zip(panels, [*effects, *given], strict=False):
        role, colour = ("effect", TRUTH) if name in effects else ("given", style.GREY)
        draw_series(axes, result["observations"].sel(observed=name), color=colour)
        axes.set_ylabel(f"{name}, {role}")
    whole, result = result, thinned(result)
    of_causes = panels[-2 - len(causes) : -2]
    for axes, name in zip(of_causes, causes, strict=True):
        for stage in style.STAGES:
            style.band(axes, result.sel(variable=name), stage, f"{stage} ±2σ")
        draw_measured(axes, whole, name, whole["smoother_mean"].sel(variable=name))
        if len(axes.lines) > len(style.STAGES):
            axes.set_title("The bands do not use these points.", fontsize=8)
        axes.set_ylabel(f"{name}, cause")
    legend_above(of_causes[0])
    influence_panels(panels[-2], panels[-1], result)
    condition = f", given {notes['conditioned_on']:.30}" if given else ""
    panels[0].set_title(f"{notes['causes']:.30} → {notes['effects']:.30}{condition}")
    return figure


@styled
def learning(history: xr.Dataset) -> Figure:
    """Draw each equation's coefficients by iteration. Terms that were dropped are grey."""
    figure, panels = style.stacked(min(history.sizes["equation"], MOST_PANELS), height=1.8)
    for axes, name in zip(panels, first_names(history, "equation", panels[0]), strict=True):
        for term, values in history["coefficients"].sel(equation=name).groupby("term"):
            marks = {"label": term} if values[-1] else {"color": "0.8", "zorder": 1}
            axes.plot(history["iteration"], values.squeeze("term"), ".-", markersize=2, **marks)
        axes.set_ylabel("terms of " + left_side(name, "step" in history.attrs))
        if count := len(axes.get_legend_handles_labels()[0]):
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), ncols=-(-count // 8))
    panels[-1].set_xlabel("iteration")
    panels[-1].locator_params("x", integer=True)
    return figure
