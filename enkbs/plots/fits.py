"""The figure of a fit: each observed column beside the fitted model, and its innovations."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from enkbs.plots import readings, style
from enkbs.plots.style import GREY, MOST_PANELS, SMOOTHER, TRUTH, first_names, legend_above, styled


@styled
def fit(history: xr.Dataset) -> Figure:
    count = min(history.sizes["observed"], MOST_PANELS)
    figure = Figure(figsize=(style.WIDTH, 0.6 + 2.5 * count))
    panels = figure.subplots(2 * count, sharex=True, height_ratios=[2.2, 1] * count)
    figure.align_ylabels()
    records = np.unique(history["record"])
    for row, name in enumerate(first_names(history, "observed", panels[0])):
        above, below = panels[2 * row : 2 * row + 2]
        below.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        for number in records:
            column = history.sel(observed=name).isel(point=(history["record"] == number).values)
            colours = (SMOOTHER, TRUTH) if len(records) == 1 else (f"C{number}",) * 2
            _column(above, below, column, *colours, labelled=number == 0)
        above.set_ylabel(readings.axis_label(history.sel(observed=name)))
        below.set_ylabel("residual / σ")
    legend_above(panels[0])
    if len(records) > 1:
        panels[0].set_title(f"{len(records)} records, a colour each")
    panels[-1].set_xlabel("time")
    return figure


def _column(
    above: Axes, below: Axes, column: xr.Dataset, line: str, points: str, labelled: bool
) -> None:
    time = column["time"].values
    known = column["fitted"].notnull().values
    mean = column["fitted"].values[known]
    std = column["fitted_std"].values[known]
    above.fill_between(
        time[known], mean - 2 * std, mean + 2 * std, color=line, alpha=0.2, linewidth=0
    )
    above.plot(time[known], mean, color=line, label="fit ±2σ" if labelled else None)
    size = style.point_size(int(column["observations"].count()))
    label = "measured" if labelled else None
    values = column["observations"].values
    readings.draw(above, time, values, column, color=points, marker=".", label=label)
    below.plot(time, column["innovation"], ".", color=points, markersize=size, clip_on=False)
