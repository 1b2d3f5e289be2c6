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
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from enkbs.base.settings import Strict
from enkbs.version import __version__

_PACKAGES = "numpy", "scipy", "numba", "xarray", "netCDF4", "matplotlib", "snakemake"
_TIMING = re.compile(r"^(\w+) finished in ([\d.]+) s with (\d+) MB$", re.MULTILINE)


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
    logs = Path(config["results"]) / "logs"
    return fill(
        template,
        config,
        **headline._asdict() | {"missed": table_cells(headline.missed)},
        items=[_shown(item) for item in items],
        timings=table_cells(_timings(logs.rglob("*.log"))),
    )


def fill(template: Path, config: dict[str, Any], **content: Any) -> str:
    """Fill in a page, which ends with the versions and this config. All text is escaped."""
    versions = {"enkbs": __version__, "Python": platform.python_version()}
    environment = Environment(
        loader=FileSystemLoader(template.parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(template.name).render(
        versions=versions | {name: version(name) for name in _PACKAGES},
        config=yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True),
        **content,
    )


def _shown(item: Item) -> dict[str, Any]:
    named = {"name": item.path.as_posix(), "caption": item.caption}
    if item.table is None:
        return named | {"image": base64.b64encode(item.path.read_bytes()).decode()}
    return named | {"table": table_cells(item.table)}


def table_cells(table: pd.DataFrame) -> list[list[str]]:
    """Return the header and the rows as text."""

    def text(value: Any) -> str:
        return f"{value:.5g}".replace("nan", "NaN") if isinstance(value, float) else str(value)

    table = table.fillna({"evidence": "", "message": ""})
    return [
        [text(value) for value in row] for row in [table.columns, *table.itertuples(index=False)]
    ]


def _timings(logs: Iterable[Path]) -> pd.DataFrame:
    rows = [row for log in logs for row in _TIMING.findall(log.read_text(errors="replace"))]
    jobs = pd.DataFrame(rows, columns=["rule", "s", "mb"]).astype({"s": float, "mb": int})
    totals = {"jobs": ("s", "size"), "seconds in all": ("s", "sum"), "largest MB": ("mb", "max")}
    return jobs.groupby("rule").agg(**totals).reset_index()
