"""The figure of a causal graph: its links, and below them the strength of each through time."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from enkbs.plots import style
from enkbs.plots.style import BLUE, GREY, ORANGE, VERMILION, styled, thinned, time_axis

_MAX_LINKS = 8
_MAX_NODES = 16  # more are drawn as a matrix
_BEND = 0.15
_LINE = 105  # characters
_SIGNS = {1: (BLUE, "raises"), -1: (ORANGE, "lowers"), 0: ("black", "drives")}
_UNDIRECTED = "linked within one step"


@styled
def graph(history: xr.Dataset) -> Figure:
    if "sign" not in history:  # it was saved by an earlier release
        nothing = xr.zeros_like(history["present"])
        history = history.assign(sign=nothing.astype(int), lag=nothing * 0.0, same_step=nothing)
    links = history.stack(link=["cause", "effect"])
    links = links.isel(link=links["present"].values)
    strongest = links.isel(link=np.argsort(-links["mean_aci"].fillna(-1).values, kind="stable"))
    shown = thinned(strongest.dropna("link", subset=["mean_aci"]).isel(link=slice(_MAX_LINKS)))
    doubt, note = (textwrap.wrap(history.attrs.get(key, ""), _LINE) for key in ("doubt", "note"))
    is_large = history.sizes["cause"] > _MAX_NODES
    heights = [6.5 if is_large else 3.2] + [0.9] * shown.sizes["link"]
    figure = Figure(figsize=(style.WIDTH, sum(heights) + 0.4 + 0.17 * len(doubt + note)))
    top, *panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    if is_large:
        _draw_matrix(top, history)
    else:
        _draw_network(top, history, strongest)
    if doubt:
        figure.suptitle("\n".join(doubt), color=VERMILION, fontsize=9, parse_math=False)
    if note:
        figure.supxlabel("\n".join(note), color=GREY, fontsize=9)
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


def _draw_matrix(axes: Axes, history: xr.Dataset) -> None:
    size = min(300 / history.sizes["cause"], 10)
    for sign, (colour, label) in _SIGNS.items():
        causes, effects = np.nonzero((history["present"] & (history["sign"] == sign)).values)
        if len(causes):
            axes.plot(effects, causes, "s", color=colour, markersize=size, label=label)
    causes, effects = np.nonzero(history["same_step"].values)
    if len(causes):
        axes.plot(effects, causes, "x", color=GREY, markersize=size, label=_UNDIRECTED)
    for key, axis, turn in (("effect", axes.xaxis, 90), ("cause", axes.yaxis, 0)):
        names = [f"{name:.24}" for name in history[key].values]
        axis.set_ticks(range(len(names)), names, rotation=turn, fontsize=min(1.3 * size, 8))
        axis.set_label_text(key)
    axes.set(xlim=(-1, history.sizes["effect"]), ylim=(history.sizes["cause"], -1), aspect="equal")
    axes.grid(linewidth=0.2)
    if axes.lines:
        style.legend_above(axes)


def _draw_network(axes: Axes, history: xr.Dataset, links: xr.Dataset) -> None:
    """Place the series on an ellipse. An arrow's width grows with its mean ACI."""
    names = history["cause"].values.tolist()
    angles = np.pi - 2 * np.pi * np.arange(len(names)) / len(names)
    places = dict(zip(names, zip(1.6 * np.cos(angles), np.sin(angles), strict=True), strict=True))
    box = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": "black"}
    labels = {
        name: axes.text(place[0], place[1], f"{name:.24}", ha="center", va="center", bbox=box)
        for name, place in places.items()
    }

    def join(first: str, second: str, **look: Any) -> None:
        look |= {
            "patchA": labels[first].get_bbox_patch(),
            "patchB": labels[second].get_bbox_patch(),
        }
        look |= {"mutation_scale": 14, "shrinkA": 3, "shrinkB": 3}
        axes.add_patch(FancyArrowPatch(places[first], places[second], **look))

    strengths = links["mean_aci"].fillna(0).values
    widths = 1.0 + 2.5 * np.sqrt(strengths / (strengths.max(initial=0) or 1.0))
    legend = {}
    for k, (cause, effect) in enumerate(links["link"].values):
        colour, label = _SIGNS[links["sign"].values[k]]
        bent = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={_BEND}", "zorder": 4}
        join(cause, effect, linewidth=widths[k], color=colour, **bent)
        legend[label] = Line2D([], [], color=colour, marker=">")
        if (lag := links["lag"].values[k]) > 0:
            start, end = np.array(places[cause]), np.array(places[effect])
            x, y = (start + end) / 2 + _BEND / 2 * (end - start)[::-1] * [1, -1]
            mark: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7, "zorder": 5}
            axes.text(x, y, f"lag {lag:.3g}", bbox={"color": "white", "pad": 0.5}, **mark)
    for i, j in zip(*np.nonzero(np.triu(history["same_step"].values)), strict=True):
        join(names[i], names[j], arrowstyle="-", linestyle="--", color=GREY)
        legend[_UNDIRECTED] = Line2D([], [], color=GREY, linestyle="--")
    if legend:
        axes.legend(
            legend.values(), legend, ncols=4, loc="upper center", bbox_to_anchor=(0.5, 0.02)
        )
    axes.set(xlim=(-2.4, 2.4), ylim=(-1.25, 1.25), aspect="equal")
    axes.set_axis_off()
