"""Judge the claims for which the paper shows no figure. Each rule is stated in its evidence."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

SIMILAR_RMSE = 0.10  # relative
SIMILAR_SERIES = 0.8  # correlation
SIMILAR_COEFFICIENTS = 0.1
EXACT_ACI = 0.02  # relative RMS error
EXACT_CIR = 0.05
ON_TRACK = 0.5  # the RMSE over the truth's standard deviation; guessing its mean would give 1
CONVERGING = -0.4  # the slope of log error against log m; sampling error alone gives −½
Claims = Iterator[tuple[str, str, str]]


def frame(trial: xr.Dataset) -> pd.DataFrame:
    return trial.drop_dims("time", errors="ignore").to_dataframe().reset_index(drop=True)


def judge(trials: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    ring = frame(trials["stability"])
    search = frame(trials["discovery"])
    rows = [
        *stability(ring),
        *_deterministic(ring, trials["dyad"], search),
        *_dyad(trials["dyad"]),
        *_discovery(search),
        *_linear(frame(trials["linear"])),
    ]
    return pd.DataFrame(rows, columns=["claim", "evidence", "verdict"])


def _verdict(*checks: bool) -> str:
    if not checks:
        return "not tested"
    return "supported" if all(checks) else "partly supported" if any(checks) else "not supported"


def summary(runs: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """Count each group's runs that were made, finite and on track, and summarise their RMSE.

    A smoother does not run if its filter has diverged, or if it has too few members to invert with.
    """
    runs = runs.assign(smoother_ran=runs["filter_rmse"].notna() & ~runs["smoother_refused"])
    columns = {"seeds": ("seed", "size")}
    for stage in ("filter", "smoother"):
        runs[f"{stage}_on_track"] = runs[f"{stage}_rmse"] < ON_TRACK * runs["truth_std"]
        names = {"finite": "count", "median": "median", "worst": "max"}
        columns |= {f"{stage}_{name}": (f"{stage}_rmse", how) for name, how in names.items()}
    for name in ("filter_on_track", "smoother_on_track", "smoother_ran", "smoother_refused"):
        columns[name] = name, "sum"
    return runs.groupby(list(keys), sort=False).agg(**columns).reset_index()


def stability(ring: pd.DataFrame) -> Claims:
    table = summary(ring, "label", "members").sort_values("members")
    bare = table[table["label"] == "unlocalized"]
    local = table[table["label"] == "localized"]
    claim = "Without localization the filter is stable from m = 17"
    yield claim, *_judge_stability(bare, "filter", 17)
    claim = "Without localization the smoother is stable from about m = 31"
    yield claim, *_judge_stability(bare, "smoother", 31)
    claim = "With localization the smoother is stable down to m = 5"
    yield claim, *_judge_stability(local, "smoother", 5)


def _judge_stability(table: pd.DataFrame, stage: str, least: int) -> tuple[str, str]:
    parts = []
    checks = []
    for row in table.to_dict("records"):
        members = row["members"]
        seeds = row["seeds"]
        if stage == "smoother" and row["smoother_refused"]:
            parts.append(f"m = {members}: too few to run")
            continue
        ran = row["smoother_ran"] if stage == "smoother" else seeds
        text = f"m = {members}: {row[f'{stage}_on_track']}/{ran}"
        if row[f"{stage}_finite"]:
            text += f" ({row[f'{stage}_median']:.2f})"
        if ran < seeds:
            text += f", and no filter to smooth on {seeds - ran}"
        parts.append(text)
        if members >= least:
            checks.append(row[f"{stage}_on_track"] == seeds)
    rule = f"Stable is an RMSE under {ON_TRACK} of the truth's standard deviation, on every seed."
    found = f"Such runs of those made (the finite ones' median RMSE): {'; '.join(parts)}."
    return f"{rule} {found}", _verdict(*checks)


def _compare_rmse(runs: pd.DataFrame, label: str) -> tuple[str, bool]:
    usual, other = (
        runs.loc[runs["label"] == name, "smoother_rmse"].fillna(np.inf).median()
        for name in ("stochastic", label)
    )
    text = f"Median smoother RMSE {other:.3f} against {usual:.3f}; "
    text += f"similar is within {SIMILAR_RMSE:.0%}."
    return text, bool(abs(other / usual - 1) <= SIMILAR_RMSE)


def _select(dyad: xr.Dataset, label: str, members: int | None = None) -> xr.Dataset:
    chosen = (dyad["label"] == label) & (members is None or dyad["members"] == members)
    return dyad.isel(run=chosen.values)


def _compare_influence(first: xr.Dataset, second: xr.Dataset) -> tuple[str, list[bool]]:
    aci, cir = (float(xr.corr(first[key], second[key], "time").median()) for key in ("aci", "cir"))
    text = f"Median correlation {aci:.2f} in ACI and {cir:.2f} in CIR; "
    text += f"similar is {SIMILAR_SERIES} or more."
    return text, [aci >= SIMILAR_SERIES, cir >= SIMILAR_SERIES]


def _dyad_variant(dyad: xr.Dataset, label: str) -> tuple[str, str]:
    errors, close = _compare_rmse(frame(dyad), label)
    series, alike = _compare_influence(_select(dyad, label), _select(dyad, "stochastic"))
    return f"{errors} {series}", _verdict(close, *alike)


def _summarise_discovery(runs: pd.DataFrame) -> tuple[str, list[bool]]:
    right = runs["settled"].notna()
    settled = ", ".join(f"{value:.0f}" for value in runs["settled"][right]) or "none"
    text = (
        f"true structure on {right.sum()}/{len(runs)} seeds (from iteration {settled}), "
        f"largest coefficient error {runs['largest_error'].max():.3f}"
    )
    return text, list(right & (runs["largest_error"] <= SIMILAR_COEFFICIENTS))


def _compare_discovery(groups: Mapping[str, pd.DataFrame]) -> tuple[str, str]:
    """The first group is the paper's set-up, which the others are held against."""
    found = {name: _summarise_discovery(runs) for name, runs in groups.items()}
    text = "; ".join(f"{name}: {text}" for name, (text, _) in found.items())
    checks = [check for _, passed in list(found.values())[1:] for check in passed]
    rule = f"Alike is the true structure with every coefficient within {SIMILAR_COEFFICIENTS}."
    return f"{text}. {rule}", _verdict(*checks)


def _deterministic(ring: pd.DataFrame, dyad: xr.Dataset, search: pd.DataFrame) -> Claims:
    claim = "The deterministic filter gives similar results"
    text, close = _compare_rmse(ring, "deterministic")
    yield f"{claim} on Lorenz-96", text, _verdict(close)
    yield f"{claim} on the dyad", *_dyad_variant(dyad, "deterministic")
    groups = {name: search[search["label"] == name] for name in ("stochastic", "deterministic")}
    yield f"{claim} in discovery", *_compare_discovery(groups)


def dyad_errors(dyad: xr.Dataset, label: str = "v to u") -> pd.DataFrame:
    """Return, by ensemble size, the RMS error of each series over the RMS of the exact one."""
    keys = ["aci", "cir", "backward_cir"]
    exact = _select(dyad, "exact")[keys].isel(run=0)
    ensembles = _select(dyad, label)
    squares = ((ensembles[keys] - exact) ** 2).mean("time") / (exact**2).mean("time")
    return squares.to_dataframe().groupby(ensembles["members"].values).mean() ** 0.5


def linear_errors(linear: pd.DataFrame, scheme: str) -> pd.DataFrame:
    runs = linear[linear["label"] == scheme].set_index("members")
    return (runs[["mean_error", "covariance_error"]] ** 2).groupby("members").mean() ** 0.5


def slope(errors: pd.Series) -> float:
    """Fit the slope of log error against log m."""
    return np.polyfit(np.log(errors.index), np.log(errors), 1)[0] if len(errors) > 1 else np.nan


def converging(errors: pd.DataFrame) -> tuple[str, str]:
    parts = [
        f"{name} {series.iloc[0]:.3f} → {series.iloc[-1]:.3f} (slope {slope(series):.2f})"
        for name, series in errors.items()
    ]
    sizes = f"m = {errors.index[0]} to {errors.index[-1]}"
    text = f"Relative RMS error from {sizes}: {'; '.join(parts)}."
    checks = [slope(series) <= CONVERGING for _, series in errors.items() if len(series) > 1]
    return f"{text} Converging is a slope of {CONVERGING} or steeper.", _verdict(*checks)


def _dyad(dyad: xr.Dataset) -> Claims:
    errors = dyad_errors(dyad)
    yield "ACI and CIR converge to the exact ones as m grows", *converging(errors[["aci", "cir"]])
    claim = "The backward CIR converges to the exact one (not a claim of the paper)"
    yield claim, *converging(errors[["backward_cir"]])
    ((members, robust),) = dyad_errors(dyad, "robust").iterrows()
    claim = (
        f"The robust scheme gives the exact ACI and CIR at m = {members} (not a claim of the paper)"
    )
    found = "; ".join(f"{name} {error:.4f}" for name, error in robust.items())
    rule = f"Exact is within {EXACT_ACI:.0%} in ACI and {EXACT_CIR:.0%} in CIR."
    checks = robust["aci"] <= EXACT_ACI, robust["cir"] <= EXACT_CIR
    yield claim, f"Relative RMS error: {found}. {rule}", _verdict(*checks)
    usual = _select(dyad, "u to v")
    for members in np.unique(_select(dyad, "u to v resized")["members"]):
        text, alike = _compare_influence(_select(dyad, "u to v resized", members), usual)
        claim = f"u → v at m = {members} is similar to m = {usual['members'].values[0]}"
        yield claim, text, _verdict(*alike)
    yield "Inflation does not matter for the dyad", *_dyad_variant(dyad, "inflated")


def _discovery(search: pd.DataFrame) -> Claims:
    usual = search[search["label"] == "stochastic"]
    for members, runs in search[search["label"] == "resized"].groupby("members"):
        groups = {f"the paper's m = {usual['members'].iloc[0]}": usual, f"m = {members}": runs}
        yield f"Discovery behaves alike at m = {members}", *_compare_discovery(groups)


def _linear(linear: pd.DataFrame) -> Claims:
    for scheme in linear["label"].unique():
        claim = f"The smoother's mean and covariance converge to the RTS ones ({scheme} scheme)"
        yield claim, *converging(linear_errors(linear, scheme))
