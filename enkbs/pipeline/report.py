"""One self-contained page: the verdict, then every figure and table, then how they were made."""

import base64
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import yaml
from jinja2 import Environment, StrictUndefined

from enkbs.base.settings import Strict
from enkbs.version import __version__

_PACKAGES = "numpy", "scipy", "numba", "xarray", "netCDF4", "matplotlib", "snakemake"
_TIMING = re.compile(r"^(\w+) finished in ([\d.]+) s with (\d+) MB$", re.MULTILINE)
_FOLDED_FROM = 30  # rows


class ReportSpec(Strict):
    shown: list[tuple[str, str]]  # the path of each figure or table, and the name of its caption
    config: dict[str, Any]


class Headline(NamedTuple):
    verdict: str
    reproduced: list[str]  # a line for each table of the paper
    causes: str  # of the checks that did not pass
    missed: pd.DataFrame  # the checks that did not pass
    skipped: dict[str, int]  # how many were not made, by reason


class Item(NamedTuple):
    path: Path
    caption: str
    table: pd.DataFrame | None  # None for a picture


def render(
    template: Path, headline: Headline, items: Sequence[Item], config: dict[str, Any]
) -> str:
    """All text is escaped."""
    logs = Path(config["results"]) / "logs"
    versions = {"enkbs": __version__, "Python": platform.python_version()}
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return environment.from_string(template.read_text(encoding="utf-8")).render(
        verdict=headline.verdict,
        reproduced=headline.reproduced,
        causes=headline.causes,
        missed=_cells(headline.missed),
        skipped=headline.skipped,
        items=[_shown(item) for item in items],
        versions=versions | {name: version(name) for name in _PACKAGES},
        config=yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True),
        timings=_cells(_timings(logs.rglob("*.log"))),
    )


def _shown(item: Item) -> dict[str, Any]:
    named = {"name": item.path.as_posix(), "caption": item.caption}
    if item.table is None:
        return named | {"image": base64.b64encode(item.path.read_bytes()).decode()}
    return named | {"table": _cells(item.table), "folded": len(item.table) >= _FOLDED_FROM}


def _cells(table: pd.DataFrame) -> list[list[str]]:
    def text(value: Any) -> str:
        return f"{value:.5g}".replace("nan", "NaN") if isinstance(value, float) else str(value)

    if "evidence" in table:
        table = table.fillna({"evidence": ""})
    return [
        [text(value) for value in row] for row in [table.columns, *table.itertuples(index=False)]
    ]


def _timings(logs: Iterable[Path]) -> pd.DataFrame:
    rows = [row for log in logs for row in _TIMING.findall(log.read_text(errors="replace"))]
    jobs = pd.DataFrame(rows, columns=["rule", "s", "mb"]).astype({"s": float, "mb": int})
    totals = {"jobs": ("s", "size"), "seconds in all": ("s", "sum"), "largest MB": ("mb", "max")}
    return jobs.groupby("rule").agg(**totals).reset_index()
