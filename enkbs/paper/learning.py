"""Build the search of a discovery job. It is apart from `runs`, which every filter job imports."""

import xarray as xr

from enkbs.discovery.by_entropy import Discovery
from enkbs.paper import runs
from enkbs.paper.specs import Learning


def discovery(run: Learning, truth: xr.Dataset, threads: int = 1) -> Discovery:
    return Discovery(runs.problem(run, truth), run.search, run.settings, *runs.draws(run), threads)
