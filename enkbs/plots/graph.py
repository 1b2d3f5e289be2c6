"""The figure of a causal graph: its links, and below them the strength of each through time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from enkbs.plots import style
from enkbs.plots.style import BLUE, VERMILION, styled, thinned, time_axis

_MAX_LINKS = 8


@styled
def graph(history: xr.Dataset) -> Figure:
    links = history.stack(link=["cause", "effect"])
    links = links.isel(link=links["present"].values)
    strongest = links.isel(link=np.argsort(-links["mean_aci"].fillna(-1).values, kind="stable"))
    shown = thinned(strongest.dropna("link", subset=["mean_aci"]).isel(link=slice(_MAX_LINKS)))
    heights = [3.2] + [0.9] * shown.sizes["link"]
    figure = Figure(figsize=(style.WIDTH, sum(heights) + 0.4))
    top, *panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _draw_links(top, history["cause"].values.tolist(), strongest)
    if "doubt" in history.attrs:
        top.set_title("This graph cannot be trusted; the warning says why.", color=VERMILION)
    for k, axes in enumerate(panels):
        link = shown.isel(link=k)
        for number in np.unique(link["record"]):
            part = link.isel(time=(link["record"] == number).values)
            axes.plot(time_axis(part), part["aci"], color=f"C{number}", linewidth=0.7)
        reach = f"mean ACI {link['mean_aci'].item():.2g}, mean CIR {link['mean_cir'].item():.2g}"
        axes.set_title(f"{link['cause'].item()} → {link['effect'].item()}: {reach}", pad=2)
        axes.set(ylabel="ACI", ylim=0)
        axes.tick_params(labelbottom=axes is panels[-1])
    if panels:
        more = links.sizes["link"] > len(panels)
        panels[-1].set_xlabel("time" + f" (the {len(panels)} strongest links)" * more)
    return figure


def _draw_links(axes: Axes, names: list[str], links: xr.Dataset) -> None:
    """Place the series on an ellipse. An arrow's width grows with its mean ACI."""
    angles = np.pi - 2 * np.pi * np.arange(len(names)) / len(names)
    places = dict(zip(names, zip(1.6 * np.cos(angles), np.sin(angles), strict=True), strict=True))
    box = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": "black"}
    labels = {
        name: axes.text(*place, f"{name:.24}", ha="center", va="center", bbox=box)
        for name, place in places.items()
    }
    strengths = links["mean_aci"].fillna(0).values
    for (cause, effect), size in zip(links["link"].values, strengths, strict=True):
        arrow = FancyArrowPatch(
            places[cause],
            places[effect],
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.15",
            mutation_scale=14,
            linewidth=0.8 + 2.7 * np.sqrt(size / (strengths.max() or 1.0)),
            color=BLUE,
            patchA=labels[cause].get_bbox_patch(),
            patchB=labels[effect].get_bbox_patch(),
            shrinkA=3,
            shrinkB=3,
            zorder=4,
        )
        axes.add_patch(arrow)
    axes.set(xlim=(-2.4, 2.4), ylim=(-1.25, 1.25), aspect="equal")
    axes.set_axis_off()
