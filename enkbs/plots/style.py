"""The look of every figure, and the marks that they share."""

from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from enkbs.io.files import atomically

# Okabe and Ito's colours, which colour-blind readers can tell apart.
ORANGE, BLUE, GREEN, MAGENTA = "#e69f00", "#0072b2", "#009e73", "#cc79a7"
SKY, VERMILION = "#56b4e9", "#d55e00"
GREY = "#6b6b6b"
FILTER, SMOOTHER, TRUTH = ORANGE, BLUE, "black"
STAGES = {"filter": FILTER, "smoother": SMOOTHER}
WIDTH = 7.2  # inches: two columns of a journal
MOST_PANELS = 5
MOST_POINTS = 5000
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0,
    "axes.prop_cycle": cycler(color=[BLUE, VERMILION, GREEN, MAGENTA, ORANGE, SKY, "black"]),
    "date.converter": "concise",
    "lines.linewidth": 1.0,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "text.usetex": False,
    "agg.path.chunksize": 10_000,
}

_ABOVE: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1}

P = ParamSpec("P")
Series = TypeVar("Series", xr.Dataset, xr.DataArray)


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw in the project's style without touching the caller's."""

    @wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return in_style


def save(figure: Figure, *paths: str | Path) -> None:
    for path in map(Path, paths):
        kind = path.suffix[1:].lower()
        undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
        with mpl.rc_context(_STYLE), atomically(path) as temporary:
            figure.savefig(temporary, format=kind, metadata=undated)


def stacked(rows: int, height: float = 1.5) -> tuple[Figure, Any]:
    """Make panels above one another, on one time axis."""
    figure = Figure(figsize=(WIDTH, 0.5 + rows * height))
    figure.align_ylabels()
    return figure, figure.subplots(rows, sharex=True, squeeze=False)[:, 0]


def legend_above(axes: Axes, columns: int = 6) -> None:
    axes.legend(ncols=columns, **_ABOVE)


def legend_for(panels: Sequence[Axes]) -> None:
    """Put one legend above the first panel, for the marks in all of them."""
    marks: dict[str, Any] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        marks |= dict(zip(labels, handles, strict=True))
    panels[0].legend(marks.values(), marks, ncols=5, **_ABOVE)


def thinned(series: Series) -> Series:
    return series.isel(time=slice(None, None, max(-(-series.sizes["time"] // MOST_POINTS), 1)))


def point_size(count: int) -> float:
    return 5.0 if count < 150 else 2.5 if count < 1200 else 1.0


def first_names(result: xr.Dataset, dimension: str, axes: Axes) -> list[str]:
    """Return the names that get a panel, and say in the title if there are more."""
    names = list(result[dimension].values)
    if len(names) > MOST_PANELS:
        axes.set_title(f"first {MOST_PANELS} of {len(names)}")
    return names[:MOST_PANELS]


def time_axis(result: xr.Dataset | xr.DataArray) -> np.ndarray:
    """Return the times, or model time for a calendar whose dates Matplotlib cannot draw."""
    return result["model_time" if result["time"].dtype == object else "time"].values


def band(axes: Axes, result: xr.Dataset, stage: str, label: str) -> None:
    """Draw one variable's mean with ±2 standard deviations."""
    time = time_axis(result)
    colour = STAGES[stage]
    mean = result[f"{stage}_mean"].values
    std = result[f"{stage}_std"].values
    axes.fill_between(time, mean - 2 * std, mean + 2 * std, color=colour, alpha=0.2, linewidth=0)
    axes.plot(time, mean, color=colour, label=label)
