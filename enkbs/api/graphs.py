"""Find which series drive which."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from enkbs import defaults
from enkbs.api.arguments import (
    Duration,
    Inputs,
    Names,
    Progress,
    Records,
    dated,
    require_known_keywords,
)
from enkbs.api.effort import effort_of
from enkbs.api.problems import problems_of
from enkbs.api.series import problems_of_series
from enkbs.api.threads import choose_threads
from enkbs.base.options import option
from enkbs.base.public import public
from enkbs.base.settings import ReadingOptions, listed
from enkbs.errors import InputError
from enkbs.graph.choice import MAX_SERIES
from enkbs.graph.cycles import Cycles
from enkbs.graph.graph import Graph, find_graph
from enkbs.io.model_files import ModelLike
from enkbs.io.times.extension import duration
from enkbs.models.model import Model
from enkbs.noise.streams import Stream


@public
def causal_graph(
    observations: Records,
    model: ModelLike | None = None,
    *,
    level: float = defaults.LEVEL,
    season: Duration | Sequence[float | str] = None,
    trend: bool = False,
    log: bool = False,
    observe: Names = None,
    inputs: Inputs = None,
    run_column: str | None = None,
    seed: int | Stream = defaults.SEED,
    threads: int | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadingOptions],
) -> Graph:
    """Find what drives what: for each ordered pair, whether, how strongly, when and for how long.

    Parameters
    ----------
    observations
        A record as for `smooth`, or a list of records of one system.
    model
        Equations or a library, which may have hidden variables and inputs. Without one, every
        numeric column is a series, up to 100. Stochastic equations with linear and quadratic terms
        then decide if they describe the record, and otherwise a regression on the past rows does.
    level
        The chance that any link that is reported is false.
    season
        The period of a cycle that drives the series from outside, such as "1 year"; or several.
    trend
        Allow each series a trend of its own.
    log
        Take the logarithm of each series that is positive throughout, as suits skewed ones such as
        river flows. It cannot be combined with a model.
    observe
        The columns to use; by default all.
    run_column, seed, threads, progress, **reading
        As for `fit`.

    Returns
    -------
    Graph
        With `.table`, `.model` and `.history`. It prints as its links.

    Raises
    ------
    InputError, DivergenceError
        As `fit` does.

    Examples
    --------
    >>> path = enkbs.simulate("linear", duration=150, dt=0.5, substeps=50)
    >>> table = enkbs.causal_graph(path).table
    >>> table.loc[table["present"], ["cause", "effect"]].values.tolist()
    [['x1', 'x2']]
    """
    require_known_keywords(causal_graph, reading)
    if model is None and inputs is not None:
        raise InputError("Inputs need a model that declares them.")
    if log and model is not None:
        raise InputError(
            f"{option('log', True)} is for series without a model. In a model, give the "
            "measurement `scale: log`."
        )
    if model is None:
        problems = problems_of_series(
            observations, reading, observe=observe, run_column=run_column, least=2, most=MAX_SERIES
        )
    else:
        problems = problems_of(
            model, observations, reading, observe=observe, run_column=run_column, inputs=inputs
        )
    effort = effort_of(
        members=None,
        radius=None,
        substeps=None,
        seed=seed,
        iterations=defaults.MOST_ITERATIONS,
        threads=choose_threads(threads, [problems[0].model]),
        progress=progress,
    )
    cycles = _cycles_of(season, trend, problems[0].model)
    found = find_graph(problems, model is None, cycles, log, level, effort)
    return replace(found, history=dated(found.history))


def _cycles_of(season: Duration | Sequence[float | str], trend: bool, model: Model) -> Cycles:
    periods = [] if season is None else listed(season)
    return Cycles(tuple(duration(one, model.time_unit, "season") for one in periods), trend)
