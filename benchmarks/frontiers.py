"""Error against time, over several settings of each side."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from time import perf_counter
from typing import Any

import contests
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from peer import Scores

from enkbs.plots.style import BLUE, VERMILION, WIDTH, styled

_SECONDS = 3  # for which a short run is repeated


def _points(contest: str, side: str, runs: Mapping[str, Callable[[], Scores]]) -> Iterator[Any]:
    for setting, run in runs.items():
        times: list[float] = []
        while sum(times[1:]) < _SECONDS and (side == "enkbs" or sum(times) < 2 * _SECONDS):
            began = perf_counter()
            scores = run()
            times.append(perf_counter() - began)
        error = scores.get("smoother_rmse", scores["filter_rmse"])
        labels = {"contest": contest, "side": side, "setting": setting}
        yield labels | {"seconds": min(times), "rmse": error}


def rows() -> Iterator[dict[str, Any]]:
    ours, theirs, _ = contests.lorenz63()
    title = "Lorenz-63, smoother"
    sizes = {f"m = {m}": partial(ours, members=m) for m in (8, 24, 48)}
    yield from _points(title, "enkbs", {"default": ours, **sizes})
    kinds = {kind: partial(theirs, smoother=kind) for kind in ("extended", "unscented")}
    yield from _points(title, "dynamax", kinds)

    ours, theirs, _ = contests.lorenz96()
    title = "Lorenz-96, smoother"
    sizes = {f"m = {m}": partial(ours, members=m) for m in (24, 28, 40)}
    yield from _points(title, "enkbs", {"default": ours, **sizes})
    settings = (24, 1.02, 10), (24, 1.02, 40), (40, 1.01, 40), (40, 1.01, 80), (60, 1.005, 80)
    lags = {
        f"m = {m}, lag {lag}": partial(theirs, members=m, inflation=inflation, lag=lag)
        for m, inflation, lag in settings
    }
    yield from _points(title, "DAPPER", lags)

    ours, theirs, _ = contests.long_ring()
    title = "1,000 variables, filter, m = 20"
    ours = partial(ours, members=20, filter_only=True)
    radii = {f"radius {radius}": partial(ours, radius=radius) for radius in (5, 14)}
    yield from _points(title, "enkbs", {"default": ours, **radii})
    local = (25, 1.03, 6), (20, 1.02, 10), (10, 1.02, 10), (2, 1.02, 10)
    batches = {
        f"batch {batch}": partial(theirs, members=20, inflation=factor, radius=radius, batch=batch)
        for batch, factor, radius in local
    }
    yield from _points(title, "DAPPER", batches)


def _label(side: str, setting: str) -> tuple[tuple[int, int], dict[str, Any]]:
    """Its shift and its alignment, so that those of near points do not meet."""
    if setting.startswith("radius"):  # these points stand above one another
        return (4, 0), {"ha": "left", "va": "center"}
    shift, edge = (5, "bottom") if side == "enkbs" else (-5, "top")
    return (2, shift), {"rotation": 90, "ha": "center", "va": edge}


@styled
def draw(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(1.3 * WIDTH, 3.2))
    panels = figure.subplots(1, table["contest"].nunique())
    for axes, (title, points) in zip(panels, table.groupby("contest", sort=False), strict=True):
        for side, part in points.groupby("side", sort=False):
            colour = BLUE if side == "enkbs" else VERMILION
            axes.semilogx(part["seconds"], part["rmse"], "o", ms=4, color=colour, label=side)
            for point in part.itertuples():
                place = point.seconds, point.rmse
                shift, style = _label(side, point.setting)
                style |= {"size": 7, "color": colour, "textcoords": "offset points"}
                axes.annotate(point.setting, place, shift, **style)
        low, high = points["rmse"].min(), points["rmse"].max()
        axes.set(title=title, xlabel="seconds", xmargin=0.25, ylim=(0.85 * low, 1.15 * high))
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 3) if np.ptp(np.log10(points["seconds"])) < 1 else (1,))
        )
        axes.tick_params(which="minor", labelbottom=False)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend(loc="upper left", handlelength=0, markerscale=0, labelcolor="markerfacecolor")
    panels[0].set_ylabel("RMSE")
    return figure
