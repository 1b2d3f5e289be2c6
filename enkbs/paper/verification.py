"""Each printed number beside ours, with a status that is computed from the two."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from enkbs.paper import printed
from enkbs.pipeline.report import Headline

RMSE_TOLERANCE = 0.001
COEFFICIENT_TOLERANCE = 0.0001
REPRODUCED, KNOWN, DIFFERS, INCOMPARABLE = STATUSES = (
    "reproduced",
    "known discrepancy",
    "differs",
    "not comparable",
)
_RADIUS_10 = "The printed value is the result for radius 10"
_COLUMNS = "table", "quantity", "printed", "ours", "tolerance", "status", "evidence"
_TABLES = {
    "filter": ("Table 1", printed.FILTER_RMSE),
    "smoother": ("Table 2", printed.SMOOTHER_RMSE),
}
_CONTENTS = {
    "Table 1": "the filter's error on Lorenz-96",
    "Table 2": "the smoother's error on Lorenz-96",
    "Table 3": "the coefficients discovered for Lorenz-84",
}


def verify(
    rmse: pd.DataFrame, coefficients: pd.DataFrame, changed: dict[str, list[str]]
) -> pd.DataFrame:
    """`changed` lists, by experiment, the config keys that are not the paper's."""
    rows = [
        *_rmse_rows(rmse, changed["lorenz96"]),
        *_coefficient_rows(coefficients, changed["lorenz84"]),
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _agree(theirs: float, ours: float | None, tolerance: float = RMSE_TOLERANCE) -> bool:
    if ours is None:
        return False
    return abs(theirs - ours) <= tolerance or (math.isnan(theirs) and math.isnan(ours))


def _judge(
    theirs: float, ours: float | None, tolerance: float, changed: list[str]
) -> tuple[str, str]:
    if changed:
        return INCOMPARABLE, f"The config is not the paper's in {', '.join(changed)}."
    if ours is None:
        return INCOMPARABLE, "The sweep does not include this cell."
    return REPRODUCED if _agree(theirs, ours, tolerance) else DIFFERS, ""


def _rmse_rows(rmse: pd.DataFrame, changed: list[str]) -> Iterator[tuple[Any, ...]]:
    cells = rmse.set_index(["inflation", "radius"])
    ours = {stage: cells[f"{stage}_rmse"].to_dict() for stage in _TABLES}
    for stage, (table, rows) in _TABLES.items():
        for inflation, row in rows.items():
            for radius, theirs in zip(printed.RADII, row, strict=True):
                value = ours[stage].get((inflation, radius))
                status, evidence = _judge(theirs, value, RMSE_TOLERANCE, changed)
                if status == DIFFERS:
                    status, evidence = _explain(stage, inflation, radius, theirs, ours)
                quantity = f"{stage} RMSE, inflation {inflation:g}, radius {radius}"
                yield table, quantity, theirs, value, RMSE_TOLERANCE, status, evidence


def _explain(
    stage: str, inflation: float, radius: int, theirs: float, ours: dict[str, dict[Any, float]]
) -> tuple[str, str]:
    """A mismatch counts as known only if this run bears the explanation out."""
    if radius == 15 and inflation < 1.02:
        other = ours[stage].get((inflation, 10))
        if other is None:
            return DIFFERS, "Add radius 10 to the sweep to test whether this is its result."
        if _agree(theirs, other):
            return KNOWN, f"{_RADIUS_10}, {other:.4f}."
    if (stage, inflation, radius) == ("smoother", 1, 2):
        column = printed.RADII.index(2)
        rows = printed.SMOOTHER_RMSE
        steps = [abs(a - b) for a, b in zip(rows[1], rows[1.0001], strict=True)]
        usual = max(step for i, step in enumerate(steps) if i != column and not math.isnan(step))
        same_run = _agree(printed.FILTER_RMSE[1][column], ours["filter"][1, 2])
        if same_run and _agree(rows[1.0001][column], ours[stage][1, 2], usual):
            return KNOWN, (
                f"A misprint, it seems. The filter of the same run is reproduced. The printed "
                f"value is {steps[column]:.3f} from the next row, inflation 1.0001, where other "
                f"columns move by at most {usual:.3f}; ours is "
                f"{abs(ours[stage][1, 2] - rows[1.0001][column]):.4f} from it."
            )
    return DIFFERS, ""


def _coefficient_rows(coefficients: pd.DataFrame, changed: list[str]) -> Iterator[tuple[Any, ...]]:
    found = coefficients[coefficients["sampler"] == "enkbs"].set_index(["equation", "term"])
    for (equation, term), theirs in printed.COEFFICIENTS.items():
        value = found["identified"].get((equation, term))
        verdict = _judge(theirs, value, COEFFICIENT_TOLERANCE, changed)
        quantity = f"coefficient of {term} in the equation of {equation}"
        yield "Table 3", quantity, theirs, value, COEFFICIENT_TOLERANCE, *verdict


def verdict(table: pd.DataFrame) -> str:
    counts = table["status"].value_counts()
    if counts.get(INCOMPARABLE) == len(table):
        return (
            "This run has other settings than the paper, as a quick one does, so its numbers are "
            f"not compared with the {len(table)} printed ones."
        )
    text = f"{counts.get(REPRODUCED, 0)} of the paper's {len(table)} printed entries are reproduced"
    if divergences := table["printed"][table["status"] == REPRODUCED].isna().sum():
        text += f", {divergences} of them as runs that diverge"
    rest = ", ".join(f"{status}: {counts[status]}" for status in STATUSES[1:] if status in counts)
    return f"{text} ({rest})." if rest else f"{text}."


def _causes(missed: pd.DataFrame) -> str:
    """Say what is known of the entries that were not reproduced."""
    known = missed["evidence"][missed["status"] == KNOWN]
    shared = known.str.startswith(_RADIUS_10).sum()
    sentences = {
        f"{shared} of the {len(missed)} share one cause: the column headed r₀ = 15 in Tables 1 and "
        "2 holds the results for r₀ = 10, which this run reproduces.": shared,
        "One seems to be a misprint.": len(known) - shared,
        f"No cause is known for {len(missed) - len(known)}.": len(missed) - len(known),
    }
    return " ".join(sentence for sentence, count in sentences.items() if count)


def headline(table: pd.DataFrame) -> Headline:
    compared = table[table["status"] != INCOMPARABLE]
    counts = (compared["status"] == REPRODUCED).groupby(compared["table"]).agg(["sum", "size"])
    reproduced = [
        f"{name}, {_CONTENTS[str(name)]}: {good} of {size} entries"
        for name, good, size in counts.itertuples()
    ]
    missed = table[table["status"].isin([KNOWN, DIFFERS])].drop(columns="tolerance")
    reasons = table["evidence"][table["status"] == INCOMPARABLE]
    skipped = {str(reason): count for reason, count in reasons.value_counts().items()}
    return Headline(verdict(table), reproduced, _causes(missed), missed, skipped)
