"""One self-contained page: the verdict, then every figure and table, then how they were made."""

import base64
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from jinja2 import Environment, StrictUndefined

from enkbs.io.tables import read_csv
from enkbs.paper import verification
from enkbs.version import __version__

_PACKAGES = "numpy", "scipy", "numba", "xarray", "netCDF4", "matplotlib", "snakemake"
_TIMING = re.compile(r"^(\w+) finished in ([\d.]+) s with (\d+) MB$", re.MULTILINE)
_FOLDED_FROM = 30  # rows


def render(
    template: Path, checked: Path, items: Sequence[tuple[Path, Path]], logs: Path, config: Any
) -> str:
    """`items` are figures and tables, each with its caption file. All text is escaped."""
    table = read_csv(checked).fillna({"evidence": ""})
    skipped = table[table["status"] == verification.INCOMPARABLE]
    missed = table[table["status"].isin([verification.KNOWN, verification.DIFFERS])]
    versions = {"enkbs": __version__, "Python": platform.python_version()}
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return environment.from_string(template.read_text(encoding="utf-8")).render(
        verdict=verification.verdict(table),
        missed=_cells(missed.drop(columns="tolerance")),
        skipped=skipped["evidence"].value_counts().to_dict(),
        items=[_item(path, caption) for path, caption in items],
        versions=versions | {name: version(name) for name in _PACKAGES},
        config=yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True),
        timings=_cells(_timings(logs.rglob("*.log"))),
    )


def _item(path: Path, caption: Path) -> dict[str, Any]:
    item = {"name": path.as_posix(), "caption": caption.read_text(encoding="utf-8")}
    if path.suffix == ".png":
        return item | {"image": base64.b64encode(path.read_bytes()).decode()}
    table = read_csv(path)
    if path.stem == "lorenz96_rmse":
        table = table.pivot(index="inflation", columns="radius").stack(0).reset_index()
        table = table.sort_values([table.columns[1], "inflation"]).rename(
            columns={"level_1": "radius →"}
        )
    return item | {"table": _cells(table), "folded": len(table) >= _FOLDED_FROM}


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
