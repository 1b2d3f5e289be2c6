"""The figures of the extended experiments."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from enkbs.experiments import claims
from enkbs.plots import style
from enkbs.plots.style import FILTER, GREY, SMOOTHER, TRUTH, WIDTH, legend_above, styled


@styled
def robustness(trial: xr.Dataset) -> Figure:
    errors = claims.frame(trial).pivot(index="seed", columns="label", values="smoother_rmse")
    figure = Figure(figsize=(WIDTH, 3.0))
    axes = figure.subplots()
    places = np.arange(len(errors))
    schemes = ("paper", FILTER, "o"), ("paper tuned", GREY, "^"), ("robust", SMOOTHER, "s")
    for number, (scheme, colour, marker) in enumerate(schemes):
        failed = errors[scheme].isna()
        median = errors[scheme].fillna(np.inf).median()
        label = f"{scheme} (median {median:.3f})"
        axes.plot(places, errors[scheme], marker, color=colour, label=label)
        axes.axhline(median, color=colour, linewidth=0.6)
        if failed.any():
            height = np.full(failed.sum(), 0.97 - 0.05 * number)
            edge = axes.get_xaxis_transform()
            label = f"{scheme}, diverged"
            axes.plot(places[failed], height, "x", color=colour, transform=edge, label=label)
    axes.set(xticks=places, xticklabels=errors.index, xlabel="seed", ylabel="smoother RMSE")
    axes.margins(0.03, 0.15)
    legend_above(axes, columns=3)
    return figure


def _plot_convergence(axes: Axes, series: dict[str, pd.Series]) -> None:
    colours = FILTER, style.BLUE, style.GREEN
    for (name, errors), colour, marker in zip(series.items(), colours, "os^", strict=False):
        label = f"{name} ({claims.slope(errors):.2f})"
        axes.loglog(errors.index, errors, marker=marker, markersize=4, color=colour, label=label)
    ideal = errors.iloc[0] * np.sqrt(errors.index[0] / errors.index)
    axes.loglog(errors.index, ideal, "--", color=GREY, label="slope −0.5")
    axes.set(xlabel="ensemble size $m$", xmargin=0.04)


@styled
def linear_convergence(trial: xr.Dataset) -> Figure:
    runs = claims.frame(trial)
    errors = {scheme: claims.linear_errors(runs, scheme) for scheme in runs["label"].unique()}
    figure = Figure(figsize=(WIDTH, 3.2))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, moment in zip(panels, ("mean", "covariance"), strict=True):
        _plot_convergence(
            axes, {scheme: table[f"{moment}_error"] for scheme, table in errors.items()}
        )
        axes.set_ylabel(f"relative error of the {moment}")
        legend_above(axes, columns=2)
    return figure


@styled
def dyad_convergence(trial: xr.Dataset) -> Figure:
    figure = Figure(figsize=(WIDTH, 5.0))
    top, bottom = figure.subplots(2)
    labels = trial["label"].values
    exact = trial.isel(run=np.argmax(labels == "exact"))
    largest = trial.isel(run=np.argmax(trial["members"].values * (labels == "v to u")))
    top.plot(exact["time"], exact["backward_cir"], color=TRUTH, linewidth=1.8, label="exact")
    label = f"m = {int(largest['members'])}"
    top.plot(
        largest["time"], largest["backward_cir"], color=style.MAGENTA, linewidth=0.6, label=label
    )
    top.set(xlabel="time", ylabel="backward CIR (time)", ylim=0)
    errors = claims.dyad_errors(trial).set_axis(["ACI", "forward CIR", "backward CIR"], axis=1)
    _plot_convergence(bottom, dict(errors.items()))
    bottom.set_ylabel("relative RMS error")
    legend_above(top)
    legend_above(bottom)
    return figure
