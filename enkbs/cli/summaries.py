"""The few lines with which each command ends."""

import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from enkbs.assimilation.results.diagnostics import Episode, episodes, scores
from enkbs.assimilation.results.measures import discovered_noise
from enkbs.assimilation.results.residuals import correlated_residuals, misfit
from enkbs.base.kinds import axes_of, places_in
from enkbs.base.ragged import read_ragged
from enkbs.base.rounding import plus_minus
from enkbs.base.stacking import RUN, each_run, is_stack
from enkbs.errors import listing

if TYPE_CHECKING:  # a command imports only the search that it runs
    from enkbs.discovery.discovered import Discovered
    from enkbs.fitting.fitted import Fitted


def _when(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.6g}" if isinstance(time, float) else str(time)


def _ensemble(settings: dict[str, Any]) -> str:
    radii = _radii(settings["radius"] or [])
    return f"{settings['members']} members{radii and f', radius {radii}'}"


def _radii(radius: Any) -> str:
    if isinstance(radius, dict):
        return " and ".join(f"{_radii(one)} for {name}" for name, one in radius.items())
    return " by ".join(f"{one:g}" for one in np.ravel(radius))


def _localized(history: xr.Dataset) -> list[str]:
    settings = json.loads(history.attrs["settings"])
    return [f"The filter had {_ensemble(settings)}."] if settings["radius"] else []


def _run(result: xr.Dataset) -> str:
    settings = json.loads(result.attrs["settings"])
    time = result["time"].values
    members = settings["members"]
    others = {"exact": "exact method", "particles": f"{members:,} particles"}
    how = others.get(settings["method"], f"{_ensemble(settings)}, {settings['scheme']} scheme")
    how += f", lag {result.attrs['lag']}" if "lag" in result.attrs else ""
    grid = " × ".join(f"{result.sizes[axis]:,}" for axis in axes_of(result))
    times = f"{len(time):,} times, {_when(time[0])} to" if len(time) > 1 else "one time,"
    times += f" {_when(time[-1])}"
    return (
        f"Estimated {listing(result['variable'].values)}{grid and f' on {grid} points'} "
        f"from {listing(result['observed'].values)} "
        f"at {times} ({how})."
    )


def _time_note(result: xr.Dataset) -> list[str]:
    return [result.attrs["time_note"]] if "time_note" in result.attrs else []


def _values(result: xr.Dataset) -> str:
    used, missing = (int(result[key].sum()) for key in ("values_used", "values_missing"))
    line = f"Used {used:,} values; {missing:,} were missing."
    if "log_likelihood" in result:
        error = (
            f" ± {float(result['log_likelihood_error']):.2f}"
            if "log_likelihood_error" in result
            else ""
        )
        line += f" Log-likelihood: {float(result['log_likelihood']):.2f}{error}."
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
    if "site_innovation" in result:
        innovation = xr.DataArray(read_ragged(result, "site_innovation")[1][0])
    if "doubt" in result.attrs:
        return "These estimates cannot be trusted; the warning says why."
    if float(result.get("log_likelihood", 0)) == -np.inf:
        return "Innovation check: the record has a value that the model rules out."
    if innovation.isnull().all():
        return "Innovation check: there was no value to check the filter against."
    if found_wrong := misfit(innovation.values, result["observed"].values.tolist()):
        return f"Innovation check: {found_wrong}."
    where = "throughout" if innovation[1:].notnull().all() else "wherever a value was used"
    size = float((innovation**2).mean()) ** 0.5
    return f"Innovation check: the filter kept track {where} (RMS {size:.2f}, ideally 1)."


def _of_runs(stack: xr.Dataset) -> str:
    """Runs that have the same verdict share a line."""
    verdicts: dict[str, list[str]] = {}
    for name, one in each_run(stack):
        verdict = re.sub(r" (throughout|wherever).*", ".", _innovation_check(one))
        verdicts.setdefault(verdict, []).append(name)
    used, missing = (int(stack[key].sum()) for key in ("values_used", "values_missing"))
    lines = [
        f"Estimated {listing(stack['variable'].values)} from {listing(stack['observed'].values)} "
        f"in {stack.sizes[RUN]:,} run(s), at {int(stack['has_time'].sum()):,} times in all.",
        *_time_note(one),
        f"Used {used:,} values; {missing:,} were missing.",
    ]
    if "log_likelihood" in stack:
        lines[-1] += f" Log-likelihood: {float(stack['log_likelihood'].sum()):.2f}."
    checks = (f"{verdict} (Run {listing(names)})" for verdict, names in verdicts.items())
    return "\n".join([*lines, listing(checks, 8, "\n")])


def of_estimates(result: xr.Dataset) -> str:
    if is_stack(result):
        return _of_runs(result)
    lines = [_run(result), *_time_note(result), _values(result), _innovation_check(result)]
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
    lines = [_run(result), *_time_note(result), _values(result), _innovation_check(result)]
    notes = result.attrs
    given = notes["conditioned_on"] and f", given {notes['conditioned_on']}"
    if "caution" in notes and not result["aci"].any():
        return "\n".join([*lines, notes["caution"]])
    lines.append(f"Influence of {notes['causes']} on {notes['effects']}{given}:")
    for key, label in {"aci": "ACI", "cir": "CIR", "backward_cir": "backward CIR"}.items():
        if key in result and key != "aci" and axes_of(result):
            # The range of a weak influence is mostly that of its sampling error.
            mean = result[key].weighted(result["aci"].fillna(0)).mean()
            lines.append(f"  {label}: mean {float(mean):.3g}, weighted by the ACI")
        elif key in result:
            values = result[key].fillna(0)
            top = values.isel(values.argmax(...))
            place = "".join(f", {axis} = {top[axis].item():g}" for axis in places_in(result))
            peak = f"{top.item():.3g} at {_when(top['time'].values[()])}{place}"
            lines.append(f"  {label}: mean {float(result[key].mean()):.3g}, largest {peak}")
    if floor := float(result["aci_noise_floor"]):
        lines.append(
            f"  ACI noise floor: {floor:.3g}; that is sampling error, not a test of the link"
        )
    return "\n".join([*lines, *filter(None, [notes.get("caution")])])


def of_fit(fitted: "Fitted") -> str:
    history = fitted.history
    records = len(np.unique(history["record"]))
    ending = "Converged" if fitted.converged else "Stopped without converging"
    lines = [
        str(fitted),
        f"{ending} after {history.sizes['iteration']} iterations, on "
        f"{int(history['values_used']):,} values in {records} record(s).",
        *_localized(history),
    ]
    if names := history.attrs["started_at_the_record"]:
        lines.append(f"`initial` had nothing for {names}, so the fit starts wide, at the record.")
    return "\n".join([*lines, *filter(None, [correlated_residuals(history)])])


def of_discovery(found: "Discovered") -> str:
    from enkbs.discovery.history import iteration_log

    history = found.history
    iterations = history.sizes["iteration"]
    amplitudes = zip(history["equation"].values, discovered_noise(history), strict=True)
    noise = listing(f"{name} {value:.3g}".replace(" nan", " varies") for name, value in amplitudes)
    lines = [str(found), f"noise: {noise}", *_time_note(history)]
    if "std_error" not in history:
        last = iteration_log(history).iloc[-1]
        lines.append(
            f"The last of {iterations} iterations added or dropped {last['terms_changed']:.0f} "
            f"term(s) and moved the coefficients by {last['relative_change']:.1%}."
        )
        return "\n".join(lines)
    for name in history["parameter"].values:
        one = history.sel(parameter=name)
        value = float(one["parameter_estimate"])
        error = float(one["parameter_std_error"])
        held = one.get("parameter_on_bound", False)  # where the curvature gives no error
        lines.append(f"{name} = {f'{value:.2g}, on a bound' if held else plus_minus(value, error)}")
    ending = "Converged" if history["converged"] else "Stopped without converging"
    height = float(history["log_likelihood"][-1])
    lines.append(f"{ending} after {iterations} iterations, at a log-likelihood of {height:.2f}.")
    lines += _localized(history)
    if misfit := history.attrs.get("misfit"):
        lines.append(f"Innovation check: {misfit}.")
    if binding := history.attrs.get("binding"):
        lines.append(f"The record would break {binding}, so that holds as an equation.")
    if rival := history.attrs["rival"]:
        lines.append(f"The record hardly prefers these equations to the same {rival}.")
    return "\n".join(lines)
