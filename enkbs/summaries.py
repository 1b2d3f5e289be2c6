"""The few lines with which each command ends."""

import json
from typing import Any

import numpy as np
import xarray as xr

from enkbs.api import Discovered
from enkbs.assimilation.diagnostics import Episode, episodes, scores
from enkbs.assimilation.residuals import beyond_chance
from enkbs.discovery.loop import iteration_log
from enkbs.errors import listing


def _when(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.6g}" if isinstance(time, float) else str(time)


def _run(result: xr.Dataset) -> str:
    settings, time = json.loads(result.attrs["settings"]), result["time"].values
    exact = settings["method"] == "exact"
    how = "exact method" if exact else f"{settings['members']} members, {settings['scheme']} scheme"
    return (
        f"Estimated {listing(result['variable'].values)} from {listing(result['observed'].values)} "
        f"at {len(time):,} times, {_when(time[0])} to {_when(time[-1])} ({how})."
    )


def _values(result: xr.Dataset) -> str:
    used, missing = (int(result[key].sum()) for key in ("values_used", "values_missing"))
    line = f"Used {used:,} values; {missing:,} were missing."
    if "log_likelihood" in result:
        line += f" Log-likelihood: {float(result['log_likelihood']):.2f}."
    model_time = result["model_time" if "model_time" in result.coords else "time"].values
    if (ahead := np.flatnonzero(model_time > float(result["last_measured"]))).size:
        line += f" From {_when(result['time'].values[ahead[0]])} on, this is a forecast."
    return line


def _episode(episode: Episode) -> str:
    ending = "" if episode.start == episode.end else f" to {_when(episode.end)}"
    return f"{episode.variable} at {_when(episode.start)}{ending}"


def _innovation_check(result: xr.Dataset) -> str:
    if found := episodes(result):
        first = listing(map(_episode, found), 3)
        return f"Innovation check: the filter lost track in {first}."
    innovation = result["innovation"]
    if innovation.isnull().all():
        return "Innovation check: there was no value to check the filter against."
    where = "throughout" if innovation[1:].notnull().all() else "wherever a value was used"
    size = float((innovation**2).mean()) ** 0.5
    if beyond_chance(size, int(innovation.count())):
        return f"Innovation check: the spreads do not fit the record (RMS {size:.2f}, ideally 1)."
    return f"Innovation check: the filter kept track {where} (RMS {size:.2f}, ideally 1)."


def of_estimates(result: xr.Dataset) -> str:
    lines = [_run(result), _values(result), _innovation_check(result)]
    if "truth" in result:
        table = scores(result)
        lines.append(table.to_string(float_format="{:.3g}".format, max_rows=12))
        for stage in table.index.unique("stage"):
            counts = result[f"{stage}_rank_histogram"].sum("variable").values
            parts = np.array_split(counts / counts.mean(), min(len(counts), 7))
            heights = " ".join(f"{part.mean():.2f}" for part in parts)
            lines.append(f"Rank histogram of the {stage} (all 1 if calibrated): {heights}")
    return "\n".join(lines)


def of_influence(result: xr.Dataset) -> str:
    lines = [_run(result), _values(result), _innovation_check(result)]
    lines.append(f"Influence of {result.attrs['causes']} on {result.attrs['effects']}:")
    for key, label in {"aci": "ACI", "cir": "CIR", "backward_cir": "backward CIR"}.items():
        if key in result:
            values = result[key].fillna(0).values
            peak = f"{values.max():.3g} at {_when(result['time'].values[values.argmax()])}"
            lines.append(f"  {label}: mean {float(result[key].mean()):.3g}, largest {peak}")
    if floor := float(result["aci_noise_floor"]):
        above = float((result["aci"] > floor).mean())
        lines.append(f"  ACI noise floor: {floor:.3g}, exceeded {above:.0%} of the time")
    return "\n".join(lines)


def of_discovery(found: Discovered) -> str:
    history, last = found.history, iteration_log(found.history).iloc[-1]
    amplitudes = zip(history["equation"].values, history["noise"].values[-1], strict=True)
    return (
        f"{found}\nnoise: {listing(f'{name} {value:.3g}' for name, value in amplitudes)}\n"
        f"The last of {history.sizes['iteration']} iterations added or dropped "
        f"{last['terms_changed']:.0f} term(s) and moved the coefficients by "
        f"{last['relative_change']:.1%}."
    )
