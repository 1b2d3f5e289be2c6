"""Fill the cache of compiled code, by rehearsing the common tasks on the bundled examples.

A stage is compiled once for all models, so these few runs serve nearly every later command.
"""

import logging
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import enkbs
from enkbs.api.threads import available_cores
from enkbs.pipeline.launch import HOME

_EXAMPLES = HOME / "examples"
_MAX_PROCESSES = 4  # beyond these, they would wait for the same stages


def _example(model: str, record: str = "") -> tuple[Any, Any]:
    return _EXAMPLES / f"{model}.yaml", _EXAMPLES / f"{record or model}.csv"


def _series() -> None:
    nile = _example("nile")
    enkbs.smooth(enkbs.fit(*nile).model, nile[1], forecast=2, parameter_uncertainty=True)
    enkbs.verify(*nile, from_=1950)
    enkbs.verify(*nile, withhold=2)
    for name in ("lynx_hare", "coal"):
        enkbs.smooth(enkbs.fit(*_example(name)).model, _example(name)[1])


def _fields() -> None:
    ring = _example("ring", "ring_early")
    enkbs.discover(*ring, iterations=2)
    enkbs.verify(*ring)
    enkbs.fit(*ring, iterations=2)
    for threads in (1, 2):
        enkbs.smooth(*ring, threads=threads)
    enkbs.discover(*_example("flame_front"))
    enkbs.smooth(*_example("pacific_fitted", "pacific_points"))


def _causes_and_terms() -> None:
    enkbs.causal_graph(_EXAMPLES / "enso_monthly.csv")
    path = enkbs.simulate("dyad", 2, 0.01, substeps=2)
    enkbs.causal_influence("dyad", path, observe=["u"], backward=True)
    enkbs.smooth("dyad", path, observe=["u"])
    enkbs.discover(path, library=2, iterations=3)


def _paper() -> None:
    path = enkbs.simulate("dyad", 2, 0.01, enkbs.MatlabStream(1))
    ways: list[dict[str, Any]] = [{"scheme": "paper"}, {"method": "exact"}]
    for way in ways:
        enkbs.causal_influence("dyad", path, observe=["u"], **way)
        enkbs.smooth("dyad", path, observe=["u"], seed=enkbs.MatlabStream(1), **way)
        enkbs.sample("dyad", path, observe=["u"], **way)
    enkbs.discover("dyad", path, observe=["u"], library=2, select="entropy", iterations=1)

    ring = enkbs.lorenz96()
    path, observed = enkbs.simulate(ring, 0.05, 0.0005), ring.variables[1::2]
    for scheme in ("paper", "robust"):
        enkbs.smooth(ring, path, observe=observed, members=10, radius=3, scheme=scheme)


_REHEARSALS = _series, _fields, _causes_and_terms, _paper


def _run_quietly(rehearsal: Callable[[], None]) -> None:
    """Their results are thrown away, so doubts about those are of no interest."""
    warnings.simplefilter("ignore", enkbs.EnkbsWarning)
    logging.getLogger("enkbs").addFilter(lambda record: not record.msg.startswith("Compiling"))
    rehearsal()


def rehearse(progress: Callable[[float], None] | None) -> None:
    processes = min(available_cores(), _MAX_PROCESSES)
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        for done, _ in enumerate(pool.map(_run_quietly, _REHEARSALS), 1):
            if progress:
                progress(done / len(_REHEARSALS))
