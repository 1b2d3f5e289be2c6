"""The one place that chooses an estimator."""

from enkbs.assimilation.bucy.estimator import Bucy
from enkbs.assimilation.estimator import Estimator
from enkbs.assimilation.exact.estimator import Exact
from enkbs.assimilation.problem import Problem
from enkbs.errors import InputError
from enkbs.noise.ensemble import DrawOrder
from enkbs.noise.streams import Stream
from enkbs.settings import Settings


def choose(
    problem: Problem,
    settings: Settings,
    stream: Stream,
    order: DrawOrder | None = None,
    threads: int = 1,
) -> Estimator:
    if threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}.")
    if settings.method == "exact":
        return Exact(problem, settings, stream)
    return Bucy(problem, settings, stream, order, threads)
