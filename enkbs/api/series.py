"""Pose problems for series that come without a model."""

from enkbs.api.arguments import Names, Records
from enkbs.api.problems import problems_of
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.settings import Reading, ReadingOptions, checked
from enkbs.graph.blank import skeleton
from enkbs.io.series import find_series
from enkbs.io.sources import listed_sources


def problems_of_series(
    observations: Records,
    reading: ReadingOptions,
    *,
    observe: Names,
    run_column: str | None,
    least: int,
    most: int,
) -> list[Problem]:
    """Without a model: under one that only names the first record's series."""
    first = listed_sources(observations)[0]
    only = [observe] if isinstance(observe, str) else observe
    series = find_series(first, checked(Reading, reading), run_column, only, least)
    model = skeleton(list(series.columns), series.time_unit, most)
    named = reading | {"columns": series.columns}
    return problems_of(model, observations, named, observe=None, run_column=run_column)
