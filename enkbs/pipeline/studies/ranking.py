"""Rank the candidates of a study by the CRPS of their predictions of the same values.

A candidate is a model with its parameters and its ensemble. The other swept keys choose the data.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from enkbs.verification.comparison import p_value

LEVEL = 0.05  # the chance of calling the best better than any candidate that is as good
# Equal models differ slightly by their fits, and so steadily that the test alone would see it.
_NEGLIGIBLE = 1.01  # a ratio of two scores
_CANDIDATE_KEYS = "model", "parameters.", "members", "radius", "substeps"
_CASE = ["column", "lead", "before_end", "value"]
_MEASURES = ["crps_ratio", "p_value", "verdict", "values"]

Labels = tuple[tuple[str, Any], ...]


class Scored(NamedTuple):
    labels: dict[str, Any]
    cases: pd.DataFrame | None  # the predictions of a verification, or None if it failed


def is_candidate_key(key: str) -> bool:
    return key.startswith(_CANDIDATE_KEYS)


def rankings(scored: Sequence[Scored]) -> dict[str, pd.DataFrame]:
    """Return the ranking over all the records, and that on each.

    A candidate that failed on most of the records that another could do is left out. A record
    counts only if all the remaining candidates were scored on it, and on values that they share.
    """
    by_record: dict[Labels, dict[Labels, pd.DataFrame | None]] = {}
    for labels, cases in scored:
        candidate = tuple(pair for pair in labels.items() if is_candidate_key(pair[0]))
        record = tuple(pair for pair in labels.items() if pair not in candidate)
        by_record.setdefault(record, {})[candidate] = cases
    successes = Counter(
        one for found in by_record.values() for one, cases in found.items() if cases is not None
    )
    candidates = [one for one, count in successes.items() if 2 * count >= max(successes.values())]
    rows, shared = [], []
    for record, found in by_record.items() if len(candidates) > 1 else ():
        tables = [cases for one in candidates if (cases := found[one]) is not None]
        if len(tables) == len(candidates) and len(scores := _shared_scores(tables)):
            shared.append(scores)
            rows += [dict(record) | row for row in _ranked(candidates, scores)]
    overall = _ranked(candidates, pd.concat(shared)) if shared else []
    overall = [row | {"records": len(shared), "of_records": len(by_record)} for row in overall]
    return {
        "ranking": pd.DataFrame(overall, columns=None if overall else _MEASURES),
        "ranking_by_record": pd.DataFrame(rows, columns=None if rows else _MEASURES),
    }


def _shared_scores(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return a column of scores for each candidate, in units of their mean by column and lead.

    That unit gives every series and every lead the same weight, whatever its size. Times count
    from the end of the record, because models with different starts have different clocks.
    """
    columns: dict[Any, pd.Series] = {}
    for number, cases in enumerate(tables):
        cases = cases.assign(before_end=(cases["time"].max() - cases["time"]).round(7))
        cases = cases.set_index([*_CASE, cases.groupby(_CASE).cumcount()])
        columns[number] = cases["crps"]
        columns.setdefault("span", cases["time"] - cases["issued"])
    found = pd.concat(columns, axis=1, join="inner")
    numbers = list(range(len(tables)))
    unit = found[numbers].mean(axis=1).groupby(["column", "lead"]).transform("mean")
    found[numbers] = found[numbers].div(unit.where(unit > 0, 1.0), axis=0)
    return found.reset_index("before_end")


def _ranked(candidates: Sequence[Labels], scores: pd.DataFrame) -> list[dict[str, Any]]:
    """Test each candidate against the best. Values at one time count together, across records."""
    crps = scores[list(range(len(candidates)))].to_numpy()
    times = -scores["before_end"].to_numpy()
    issued = (times - scores["span"].to_numpy()).round(7)
    means = crps.mean(axis=0)
    order = np.argsort(means, kind="stable")
    best, pairs = order[0], math.comb(len(candidates), 2)  # any pair might have come to be tested
    rows = []
    for number in order:
        p = math.nan if number == best else p_value(crps[:, number] - crps[:, best], times, issued)
        ratio = means[number] / means[best] if means[best] else math.nan
        verdicts = {
            "lowest CRPS": number == best,
            "as good": ratio < _NEGLIGIBLE,
            "too few values": math.isnan(p),
            "worse": p < LEVEL / pairs,
        }
        verdict = next((text for text, holds in verdicts.items() if holds), "not clearly worse")
        measured = zip(_MEASURES, (ratio, p, verdict, len(crps)), strict=True)
        rows.append(dict(candidates[number]) | dict(measured))
    return rows
