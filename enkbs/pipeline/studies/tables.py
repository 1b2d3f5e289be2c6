"""The tables of a study, with a column for each key that it sweeps."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from enkbs.assimilation.results.measures import discovered_noise, errors, influence_summary
from enkbs.assimilation.results.residuals import correlated_residuals, misfit
from enkbs.base.kinds import Kind, kind_of
from enkbs.base.stacking import each_run, is_stack
from enkbs.fitting.uncertainty import Z_95
from enkbs.io.artifacts import read_artifact
from enkbs.io.tables.writing import table
from enkbs.pipeline.studies.failures import failure_in
from enkbs.pipeline.studies.ranking import Scored, rankings
from enkbs.verification.comparison import in_one_series
from enkbs.verification.summary import weaknesses

OK, WARNED, FAILED = "ok", "warned", "failed"
_COLUMNS = {
    "parameters": ["parameter", "estimate", "std_error", "lower", "upper"],
    "scores": ["column", "lead", "predictor", "rmse", "crps", "coverage", "count"],
    "warnings": [],
}
_STEPS = {"parameters": ("fit", "discover"), "scores": ("verify",)}

Row = dict[str, Any]


class Outcome(NamedTuple):
    step: str
    labels: Row
    path: str  # of the result


def tables_of(outcomes: Iterable[Outcome]) -> dict[str, pd.DataFrame]:
    rows: dict[str, list[Row]] = {name: [] for name in ("summary", *_COLUMNS)}
    scored: list[Scored] = []
    keys: Row = {}
    for step, labels, path in outcomes:
        keys |= (own := {"step": step} | labels)
        if (message := failure_in(path)) is not None:
            for name in rows:
                if step in _STEPS.get(name, [step]):
                    rows[name].append(own | {"status": FAILED, "message": message})
            scored += [Scored(labels, None)] * (step == "verify")
            continue
        result = read_artifact(path)
        warnings = list(dict.fromkeys(filter(None, _warnings(result))))
        status = {"status": WARNED if warnings else OK, "message": " ".join(warnings)}
        rows["summary"].append(own | measures(result) | status)
        rows["warnings"] += [own | {"status": WARNED, "message": text} for text in warnings]
        rows["parameters"] += [own | row | status for row in _parameters(result)]
        if step == "verify":
            scores = table(result).rename(columns={"method": "predictor"})
            rows["scores"] += [own | row | status for row in scores.to_dict("records")]
            scored.append(Scored(labels, _cases(result)))
    frames = {name: _frame(one, [*keys, *_COLUMNS.get(name, [])]) for name, one in rows.items()}
    return frames | rankings(scored)


def _frame(rows: list[Row], first: list[str]) -> pd.DataFrame:
    last = ["status", "message"]
    columns = dict.fromkeys([*first, *(key for row in rows for key in row if key not in last)])
    return pd.DataFrame(rows, columns=[*columns, *last], dtype=object)  # integers stay whole


def measures(result: xr.Dataset) -> dict[str, float]:
    """Return the few numbers by which runs of the same step are compared."""
    if is_stack(result):
        of_runs = pd.DataFrame([measures(one) for _, one in each_run(result)])
        return {k: one.sum() if k == "log_likelihood" else one.mean() for k, one in of_runs.items()}
    kind = kind_of(result)
    found = errors(result)
    if kind in (Kind.ESTIMATES, Kind.INFLUENCE):
        found["lost_track_share"] = float(result["lost_track"].mean())
    if kind is Kind.INFLUENCE:
        found |= influence_summary(result)
    if kind is Kind.DISCOVERY:
        found["terms"] = int((result["coefficients"][-1] != 0).sum())
    if kind is Kind.GRAPH:
        found["links"] = int(result["present"].sum())
    if kind is Kind.FIT:
        found["aic"] = float(result["aic"])
    if "log_likelihood" in result:
        found["log_likelihood"] = float(result["log_likelihood"].values.flat[-1])
    return found


def _warnings(result: xr.Dataset) -> Iterator[str]:
    """Yield the step's warnings, and the cautions that its command would have printed."""
    yield from (raised := json.loads(result.attrs.get("warnings", "[]")))
    yield from result.attrs.get("caution", "").splitlines()
    yield correlated_residuals(result) if kind_of(result) is Kind.FIT else ""
    yield from weaknesses(result) if kind_of(result) is Kind.VERIFICATION else ()
    found = result.attrs.get("misfit", "")
    if kind_of(result) in (Kind.ESTIMATES, Kind.INFLUENCE) and "site_innovation" not in result:
        innovations = result["innovation"].values.reshape(-1, result.sizes["observed"])
        found = misfit(innovations, result["observed"].values.tolist())
    if found and not raised:
        yield f"The innovation check found that {found}."


def _parameters(result: xr.Dataset) -> list[Row]:
    """Return each parameter, or each term that was found, with its 95% interval."""
    kind = kind_of(result)
    if kind is not Kind.DISCOVERY:
        return table(result).to_dict("records") if kind is Kind.FIT else []
    terms = table(result).query("coefficient != 0").rename(columns={"coefficient": "estimate"})
    found = terms.assign(parameter=terms["equation"] + ":" + terms["term"])
    names = [f"{name}:noise" for name in result["equation"].values]
    noise = pd.DataFrame({"parameter": names, "estimate": discovered_noise(result)})
    found = pd.concat([found, noise])
    if "parameter_estimate" in result:
        error = result["parameter_std_error"].where(~result["parameter_on_bound"])
        others = xr.Dataset({"estimate": result["parameter_estimate"], "std_error": error})
        found = pd.concat([found, others.to_dataframe().reset_index()])
    found = found.reindex(columns=_COLUMNS["parameters"])
    half_width = Z_95 * found["std_error"]
    ends = {"lower": found["estimate"] - half_width, "upper": found["estimate"] + half_width}
    return list(found.assign(**ends).to_dict("records"))


def _cases(result: xr.Dataset) -> pd.DataFrame:
    keys = "column", "lead", "issued", "time", "value", "crps", "run"
    cases = pd.DataFrame({k: result[f"case_{k}"].values for k in keys if f"case_{k}" in result})
    cases["time"], cases["issued"] = in_one_series(cases)
    return cases.drop(columns="run", errors="ignore")
