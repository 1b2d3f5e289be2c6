"""A causal graph as users get it: a table of links, a model, and a Dataset that holds all."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.display import as_html
from enkbs.base.kinds import Kind
from enkbs.errors import InputError, warn
from enkbs.fitting.comparison import by_record
from enkbs.fitting.search import Effort
from enkbs.graph.adequacy import shortcoming
from enkbs.graph.cycles import Cycles, shared_cycles
from enkbs.graph.links import Links, with_a_library, with_equations, without_a_model
from enkbs.graph.strength import strength, within_the_record
from enkbs.io.tables import writing
from enkbs.models.model import Model


@dataclass(frozen=True, repr=False)
class Graph:
    """What `causal_graph` found. It prints as its links.

    Attributes
    ----------
    model
        The equations behind the graph, which every other function accepts.
    history
        `present`, `p_value`, `mean_aci` and `mean_cir` by (cause, effect), and `aci` and `cir` by
        (time, cause, effect). The attribute `doubt` has any reason not to trust them.
    """

    model: Model
    history: xr.Dataset

    @property
    def table(self) -> pd.DataFrame:
        """The table has a row for each ordered pair."""
        return writing.table(self.history)

    def __str__(self) -> str:
        heading, links, doubt = self._parts()
        listed = "" if links.empty else links.to_string(index=False, float_format="{:.3g}".format)
        return "\n".join(filter(None, [heading, listed, doubt]))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        heading, links, doubt = self._parts()
        return as_html(heading, links.set_index(["cause", "effect"]), doubt)

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        table, level = self.table, json.loads(self.history.attrs["settings"])["level"]
        links = table[table["present"]].drop(columns="present")
        heading = (
            f"{len(links)} link(s) among {len(table)} ordered pairs, with a chance of at most "
            f"{level:g} that any is false, if the model holds."
        )
        doubt = "This graph cannot be trusted; the warning says why."
        return heading, links, doubt if "doubt" in self.history.attrs else ""


def find_graph(
    problems: Sequence[Problem], is_blank: bool, cycles: Cycles, level: float, effort: Effort
) -> Graph:
    """If `is_blank`, the problems' model only names the series."""
    model = problems[0].model
    if not 0 < level < 1:
        raise InputError(f"level is a chance between 0 and 1, not {level}.")
    if model.equations is None or model.grid:
        raise InputError("A graph needs a model that is written as equations, and has no grid.")
    way = without_a_model if is_blank else with_a_library if model.discovery else with_equations
    links = way(problems, cycles, level, effort)
    problems = [problem.with_model(links.model) for problem in problems]
    doubts = _doubts(problems, links, cycles)
    for doubt in doubts:
        warn(doubt)
    if is_blank:
        problems = [within_the_record(problem) for problem in problems]
    history = _history(problems, links, level, effort)
    settings = {"level": level, "season": cycles.periods, "trend": cycles.trend}
    history.attrs = {
        "kind": Kind.GRAPH.value,
        "seed": effort.stream.seed,
        "settings": json.dumps(settings),
    }
    return Graph(links.model, history.assign_attrs({"doubt": "\n".join(doubts)} if doubts else {}))


def _doubts(problems: Sequence[Problem], links: Links, cycles: Cycles) -> list[str]:
    first = problems[0]
    own_cycles = "t" in links.model.names_read and not (cycles.periods or cycles.trend)
    found = [] if own_cycles else shared_cycles(first, cycles)
    alike = [problem for problem in problems if problem.roles.observed == first.roles.observed]
    scores = by_record(problems, links.optimum.point.run.scores(False))
    records = [z for z, problem in zip(scores, problems, strict=True) if problem in alike]
    if reason := shortcoming(records, first.roles.observed):
        found.append(
            f"The model does not describe the record, so the graph cannot be trusted: {reason}."
        )
    return found


def _history(problems: Sequence[Problem], links: Links, level: float, effort: Effort) -> xr.Dataset:
    """Several records are laid end to end in time."""
    causes, effects = links.model.row_names, links.model.variables
    p_values = np.full((len(causes), len(effects)), np.nan)
    present = np.zeros(p_values.shape, bool)
    lengths = [len(problem.time) for problem in problems]
    measures = np.full((2, sum(lengths), *p_values.shape), np.nan)
    for (cause, effect), p_value in links.p_values.items():
        at = causes.index(cause), effects.index(effect)
        p_values[at], present[at] = p_value, not p_value > level
        series = [strength(one, cause, effect, effort) for one in problems if present[at]]
        measures[..., at[0], at[1]] = np.hstack(series) if series else 0.0
    coords: dict[str, Any] = {
        "cause": list(causes),
        "effect": list(effects),
        "record": ("time", np.repeat(range(len(problems)), lengths)),
    }
    for name in ("time", "date"):
        if all(name in problem.record.coords for problem in problems):
            values = np.concatenate([problem.record[name].values for problem in problems])
            coords[name] = "time", values, problems[0].record[name].attrs
    pair = "cause", "effect"
    data = {"aci": (("time", *pair), measures[0]), "cir": (("time", *pair), measures[1])}
    history = xr.Dataset({"present": (pair, present), "p_value": (pair, p_values), **data}, coords)
    return history.assign(
        mean_aci=history["aci"].mean("time"), mean_cir=history["cir"].mean("time")
    )
