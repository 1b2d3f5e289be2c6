"""The figure of a verification."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from enkbs.plots import style
from enkbs.plots.style import GREY, styled


@styled
def verification(scores: xr.Dataset) -> Figure:
    """For each column, draw the error and the coverage by lead, and where the values fell."""
    names = scores["column"].values[: style.MOST_PANELS]
    figure = Figure(figsize=(style.WIDTH, 0.5 + 1.9 * len(names)))
    for name, (errors, bands, levels) in zip(
        names, figure.subplots(len(names), 3, squeeze=False), strict=True
    ):
        own = scores.sel(column=name)
        _by_lead(errors, own["rmse"], f"{name}: RMSE")
        errors.set_ylim(0, 1.1 * float(own["rmse"].max()) or 1.0)
        models = [
            one for one in own["method"].values if one not in scores.attrs["baselines"].split()
        ]
        _by_lead(bands, own["coverage"].sel({"method": models}), "share within the 95% band")
        bands.axhline(0.95, color=GREY, linestyle="--")
        bands.set_ylim(min(0.8, float(own["coverage"].sel({"method": models}).min()) - 0.05), 1.01)
        for method in models:
            counts = own["level_histogram"].sel({"method": method}).sum("lead").values
            levels.stairs(counts / counts.mean(), np.linspace(0, 1, len(counts) + 1), baseline=None)
        levels.axhline(1, color=GREY, linestyle="--")
        levels.set(
            title="calibration (flat is ideal)", xlabel="predicted quantile of the value", ylim=0
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def _by_lead(axes: Axes, values: xr.DataArray, title: str) -> None:
    """A single lead is drawn as a bar for each method."""
    leads = values["lead"].values
    for place, method in enumerate(values["method"].values):
        own, label = values.sel({"method": method}).values, str(method).replace("$", r"\$")
        if len(leads) > 1:
            axes.plot(leads, own, "o-", markersize=3, label=label)
        else:
            axes.bar(place, own, label=label)
    axes.set(
        title=title,
        xlabel="lead"
        if len(leads) > 1
        else f"lead {leads[0]:g}"
        if leads[0]
        else "withheld values",
    )
    axes.margins(x=0.05)
    if len(leads) == 1:
        axes.set_xticks([])
