"""Choose how many threads a call may use. No result depends on that number."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from enkbs.api.arguments import require_counts
from enkbs.models.model import Model

_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")  # a container's share, as "quota period"


def choose_threads(given: int | None, models: Iterable[Model]) -> int:
    """A user's Python function may not be safe in threads, so by default it gets only one."""
    if given is not None:
        require_counts(threads=given)
        return int(given)
    return available_cores() if all(model.is_text for model in models) else 1


def available_cores() -> int:
    """Count the cores within the affinity mask, a container's quota and `OMP_NUM_THREADS`.

    Snakemake sets that variable to a job's threads.
    """
    has_mask = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1]
    with suppress(ValueError):  # OpenMP allows a list, for nested levels
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]))
    with suppress(OSError, ValueError):  # the quota is "max" if there is none
        quota, period = map(int, _CPU_QUOTA.read_text().split())
        limits.append(max(quota // period, 1))
    return min(limit for limit in limits if limit > 0)
