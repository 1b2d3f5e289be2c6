"""The tables of the extended experiments, from each trial's runs over all its seeds."""

import math
from collections.abc import Mapping

import pandas as pd

from enkbs.experiments.claims import summary


def gather(runs: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    schemes = {name: table.rename(columns={"label": "scheme"}) for name, table in runs.items()}
    robustness = schemes["robustness"][["scheme", "seed", "filter_rmse", "smoother_rmse"]]
    return {
        "robustness": robustness.sort_values(["scheme", "seed"]),
        "ablation": summary(schemes["ablation"], "scheme"),
        "tuning": tuning(runs["tuning"]),
        "stability": summary(schemes["stability"], "scheme", "members"),
        "links": _links(runs["links"]),
        "twins": _twins(runs["twins"]),
        "coverage": _coverage(runs["coverage"]),
        "recovery": _recovery(pd.concat([runs["waves"], runs["chaos"]])),
        "fields": _fields(runs["fields"]),
        "plane": _plane(runs["plane"]),
        "unlinked": _unlinked(runs["unlinked"]),
    }


def tuning(runs: pd.DataFrame) -> pd.DataFrame:
    cell = ["radius", "inflation"]
    errors = runs.fillna({"smoother_rmse": math.inf}).groupby(cell)["smoother_rmse"]
    return summary(runs, *cell).join(errors.median().rename("smoother_median_of_all"), cell)


def _links(runs: pd.DataFrame) -> pd.DataFrame:
    links = runs.rename(columns={"label": "question"}).drop(columns="seed")
    links["members"] = links["members"].astype(str).replace("0", "exact")
    return links.groupby(["question", "direct_link", "members"], sort=False).mean().reset_index()


def _twins(runs: pd.DataFrame) -> pd.DataFrame:
    twins = runs.rename(columns={"label": "model"}).drop(columns="seed")
    groups = twins.groupby(["model", "members", "inflation"], sort=False)
    worst = groups[["filter_rmse", "smoother_rmse"]].max().add_suffix("_worst")
    return groups.mean().join(worst).reset_index()


def _coverage(runs: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the coverage for each parameter, and then for all of a model's together."""
    both = pd.concat([runs, runs.assign(parameter="all")]).rename(columns={"label": "model"})
    table = both.groupby(["model", "parameter"], sort=False).agg(
        intervals=("held", "size"),
        coverage=("held", "mean"),
        mean_z=("z", "mean"),
        rms_z=("z", lambda z: (z**2).mean() ** 0.5),
        converged=("converged", "mean"),
        fits_doubted=("fit_doubted", "mean"),
        smoothers_doubted=("smoother_doubted", "mean"),
        state_coverage=("state_coverage", "mean"),
    )
    return table.reset_index().sort_values("model", kind="stable")


def _recovery(runs: pd.DataFrame) -> pd.DataFrame:
    table = runs.rename(columns={"label": "record"}).groupby("record", sort=False)
    return table.agg(
        runs=("right_terms", "size"),
        right_terms=("right_terms", "sum"),
        median_relative_error=("relative_error", "median"),
        coverage=("coverage", "mean"),
        most_iterations=("iterations", "max"),
    ).reset_index()


def _fields(runs: pd.DataFrame) -> pd.DataFrame:
    groups = runs.rename(columns={"label": "system"}).groupby("system", sort=False)
    table = groups.agg(
        runs=("right_terms", "size"),
        right_terms=("right_terms", "sum"),
        median_worst_error=("worst_error", "median"),
        worst_error=("worst_error", "max"),
        intervals=("intervals", "sum"),
    )
    return table.assign(
        coverage=groups["held"].sum() / table["intervals"],
        rms_z=(groups["squared_z"].sum() / table["intervals"]) ** 0.5,
    ).reset_index()


def _plane(runs: pd.DataFrame) -> pd.DataFrame:
    planes = runs.rename(columns={"label": "model"}).drop(columns=["seed", "members"])
    groups = planes.groupby("model", sort=False)
    least = groups["smoother_coverage"].min().rename("least_smoother_coverage")
    return groups.mean().join(least).reset_index()


def _unlinked(runs: pd.DataFrame) -> pd.DataFrame:
    """Count the records that show each outcome, by their number of series and then in all."""
    both = pd.concat([runs, runs.assign(label="all")]).rename(columns={"label": "size"})
    counted = both.assign(records=1)[["size", "records", "any_link", "under_5_percent", "doubted"]]
    return counted.groupby("size", sort=False).sum().reset_index()
