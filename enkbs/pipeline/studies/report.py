"""A study's own page: which model predicts better, what went wrong, the tables and the figures."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from enkbs.base.settings import Strict
from enkbs.errors import listing
from enkbs.pipeline.config_values import spell
from enkbs.pipeline.report import fill, table_cells
from enkbs.pipeline.studies.failures import failure_in
from enkbs.pipeline.studies.ranking import is_candidate_key
from enkbs.pipeline.studies.tables import FAILED, WARNED, Outcome

MAX_EMBEDDED_BYTES = 30 * 10**6  # further figures are linked, so that a browser can open the page
_TEXT_COLUMNS = "status", "message", "verdict"


class StudyReportSpec(Strict):
    name: str
    figures: list[Outcome]
    config: dict[str, Any]


def render(template: Path, spec: StudyReportSpec, tables: Mapping[str, pd.DataFrame]) -> str:
    """The tables hold text, as it was read from their files."""
    keys = list(dict.fromkeys(key for one in spec.figures for key in one.labels))
    numeric = {name: _with_numbers(table, keys) for name, table in tables.items()}
    fixed = [key for key in keys if key != "model" and tables["summary"][key].nunique() == 1]
    compared = {name: one.drop(columns=fixed, errors="ignore") for name, one in numeric.items()}
    counts = tables["summary"]["status"].value_counts()
    left_out = {"parameters": ["message"], "scores": ["message", "step"], "summary": ["message"]}
    return fill(
        template,
        spec.config,
        name=spec.name,
        verdict=verdict(compared["ranking"], compared["scores"]),
        doubted=(numeric["scores"]["status"] == WARNED).any(),
        details=list(_details(compared)),
        steps=len(tables["summary"]),
        failed=counts.get(FAILED, 0),
        warned=counts.get(WARNED, 0),
        tables={
            name: table_cells(table.drop(columns=left_out.get(name, [])).astype(object).fillna(""))
            for name, table in numeric.items()
        },
        runs=_figures(spec.figures),
    )


def _with_numbers(table: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Make numbers of the measured columns, and leave a station such as 007 as it is."""
    names = {*keys, *_TEXT_COLUMNS, "step", "parameter", "column", "predictor"}
    measured = {name: pd.to_numeric(table[name], "coerce") for name in table if name not in names}
    return table.assign(**measured)


def _candidate(row: Mapping[Any, Any]) -> str:
    own = {key: value for key, value in row.items() if is_candidate_key(key)}
    model = own.pop("model", None)
    settings = ", ".join(f"{key.split('.')[-1]} = {spell(value)}" for key, value in own.items())
    return " ".join(filter(None, ["the model", model, settings and f"with {settings}"]))


def verdict(ranking: pd.DataFrame, scores: pd.DataFrame) -> str:
    if scores.empty:
        return "This study has no step verify, so it does not say how well a model predicts."
    if (scores["status"] == FAILED).all():
        return "Every verification failed, so this study does not say how well a model predicts."
    scored = _by_candidate(scores[scores["status"] != FAILED])
    if len(scored) == 1:
        return _against_rivals(*scored[0])
    if ranking.empty:
        return "The models cannot be ranked, because there are no values that they all predicted."
    best, *others = ranking.to_dict("records")
    close = [_candidate(row) for row in others if row["verdict"] != "worse"]
    if close and all(row["verdict"] in ("as good", "worse") for row in others):
        return (
            f"The best predictions are those of {listing([_candidate(best), *close], 5, ' and ')}, "
            "whose scores are within 1% of each other."
        )
    if close:
        return (
            f"The data do not single out one model. The lowest CRPS is that of {_candidate(best)}, "
            f"but its lead over {listing(close, 4)} may be chance."
        )
    rival = _candidate(others[0])
    beaten = rival if len(others) == 1 else f"all the others, of which {rival} comes closest"
    return (
        f"T{_candidate(best)[1:]} predicts better than {beaten}. Its CRPS is "
        f"{1 - 1 / others[0]['crps_ratio']:.1%} lower (p = {others[0]['p_value']:.2g})."
    )


def _details(tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    ranking, scores = tables["ranking"].to_dict("records"), tables["scores"]
    if ranking:
        best, by_record = ranking[0], tables["ranking_by_record"].to_dict("records")
        own = [row["verdict"] for row in by_record if _candidate(row) == _candidate(best)]
        if best["records"] > 1:
            yield (
                f"On {own.count('lowest CRPS')} of the {best['records']} records, the lowest CRPS "
                f"is that of {_candidate(best)}. Another is clearly better on "
                f"{own.count('worse') or 'none'}."
            )
        if lost := best["of_records"] - best["records"]:
            yield (
                f"The ranking leaves out {lost} of the {best['of_records']} records, since not "
                "every model was scored there."
            )
        ranked = list(map(_candidate, ranking))
        if left := [name for name, _ in _by_candidate(scores) if name not in ranked]:
            yield f"The ranking leaves out {listing(left)}, which failed on most of the records."
    if len(scored := _by_candidate(scores[scores["status"] != FAILED])) > 1:
        yield from (_against_rivals(*one) for one in scored)


def _against_rivals(name: str, scores: pd.DataFrame) -> str:
    """The rows of each record, column and lead begin with the model's own."""
    is_own = scores["predictor"] == "model"
    ratios = scores["crps"].where(is_own).ffill() / scores["crps"]
    medians = ratios[~is_own].groupby(scores["predictor"], sort=False).median()
    rivals = " and ".join(f"{ratio:.2f} times that of {rival}" for rival, ratio in medians.items())
    return (
        f"The CRPS of {name} is {rivals}, as a median over the records and leads; lower is better. "
        f"Its 95% bands hold {scores['coverage'][is_own].mean():.0%} of the values."
    )


def _by_candidate(scores: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    names = pd.Series(map(_candidate, scores.to_dict("records")), scores.index, dtype=object)
    return list(scores.groupby(names, sort=False))


def _figures(outcomes: Sequence[Outcome]) -> dict[str, list[dict[str, str]]]:
    """Return each step's figure or its failure, by the title of its run."""
    runs: dict[str, list[dict[str, str]]] = {}
    room = MAX_EMBEDDED_BYTES
    for step, labels, path in outcomes:
        file = Path(path)
        if (message := failure_in(file)) is not None:
            shown = {"failure": message}
        elif (room := room - file.stat().st_size) >= 0:
            shown = {"image": base64.b64encode(file.read_bytes()).decode()}
        else:
            shown = {"link": quote(f"{file.parent.name}/{file.name}")}
        title = ", ".join(f"{key} = {value}" for key, value in labels.items()) or "The one run"
        runs.setdefault(title, []).append({"step": step} | shown)
    return runs
