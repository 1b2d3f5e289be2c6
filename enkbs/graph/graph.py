"""A causal graph as users get it: a table of links, a model, and a Dataset that holds all."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.display import as_html
from enkbs.base.kinds import Kind
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.search import Effort
from enkbs.graph import blank
from enkbs.graph.choice import without_a_model
from enkbs.graph.cycles import Cycles, shared_cycles
from enkbs.graph.links import EQUATIONS, Links, Pair, with_a_library, with_equations
from enkbs.graph.strength import is_stable, sign, strength
from enkbs.io.tables import writing
from enkbs.models.model import Model

_MAX_SERIES_BY_TIME = 15  # beyond it, `aci` and `cir` would be huge arrays of NaN
_MARGIN = 0.25  # of a series' range, by which the bounds of an unstable model lie beyond it


@dataclass(frozen=True, repr=False)
class Graph:
    """What `causal_graph` found. It prints as its links.

    Attributes
    ----------
    model
        The equations behind the graph, which every other function accepts. If a regression decided,
        they are only a stable first guess with the same links.
    history
        The table's numbers by (cause, effect), and `aci` and `cir` by (time, cause, effect). The
        attribute `test` says which test decided, and `reason` why. `doubt` has any reason not to
        trust the graph, and `note` says why a link has no ACI.
    """

    model: Model
    history: xr.Dataset

    @property
    def table(self) -> pd.DataFrame:
        """The table has a row for each ordered pair."""
        return writing.table(self.history)

    def __str__(self) -> str:
        heading, links, ending = self._parts()
        listed = "" if links.empty else links.to_string(index=False, float_format="{:.3g}".format)
        return "\n".join(filter(None, [heading, listed, ending]))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        heading, links, ending = self._parts()
        return as_html(heading, links.set_index(["cause", "effect"]), ending)

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        table, notes = self.table, self.history.attrs
        level = json.loads(notes["settings"])["level"]
        links = table.loc[table["present"], ["cause", "effect", "p_value", "sign"]]
        if notes["test"] != EQUATIONS:
            links = links.join(table["lag"])
        elif table["mean_aci"][table["present"]].notna().any():
            links = links.join(table[["mean_aci", "mean_cir"]])
        heading = f"{len(links)} link(s) among {len(table)} ordered pairs."
        if len(links):
            heading += f" The tests allow a chance of {level:g} that any is false."
        if len(links) and "lag" in links and self.model.time_unit:
            heading += f" Lags are in {self.model.time_unit.removesuffix('s')}s."
        both = table[table["present"] & table["same_step"]]
        unsure = listing(both["cause"] + " → " + both["effect"])
        undirected = table[table["same_step"] & (table["cause"] < table["effect"])]
        pairs = listing(undirected["cause"] + " and " + undirected["effect"], 30, "; ")
        lines = [
            pairs and f"Linked within one step, by a fast link or a shared driver: {pairs}.",
            unsure and f"The direction of {unsure} is less sure: {writing.LESS_SURE}.",
            notes.get("reason")
            and f"A regression decided, since {notes['reason']}. The model is only a first guess.",
            notes.get("note"),
            "doubt" in notes and "This graph cannot be trusted; the warning says why.",
        ]
        return heading, links, "\n".join(str(line) for line in lines if line)


def find_graph(
    problems: Sequence[Problem],
    is_blank: bool,
    cycles: Cycles,
    log: bool,
    level: float,
    effort: Effort,
) -> Graph:
    """If `is_blank`, the problems' model only names the series."""
    model = problems[0].model
    if not 0 < level < 1:
        raise InputError(f"level is a chance between 0 and 1, not {level}.")
    if model.equations is None or model.grid:
        raise InputError("A graph needs a model that is written as equations, and has no grid.")
    if model.step or model.delays or model.per_run or "delay(" in str(model.discovery):
        raise InputError(
            "A graph cannot take a map, a delay or a parameter `per_run`. Without a model, it "
            "finds the lags itself."
        )
    problems, logged = blank.with_logarithms(problems) if log else (problems, [])
    if is_blank:
        links, written = without_a_model(problems, logged, cycles, level, effort)
    else:
        way = with_a_library if model.discovery else with_equations
        links = way(problems, cycles, level, effort)
        written = links.model
    problems = [problem.with_model(links.model) for problem in problems]
    present = [pair for pair, p_value in links.p_values.items() if not p_value > level]
    doubts = _doubts(problems[0], links, present, cycles)
    for doubt in doubts:
        warn(doubt)

    longest = max(problems, key=lambda problem: np.ptp(problem.time))
    stable = links.test != EQUATIONS or is_stable(longest, effort)
    if is_blank and not stable:
        written = _within_the_record(written, problems)
    obstacle = _why_no_aci(links, doubts, stable)
    strengths, note = _strengths(problems, present, obstacle, effort)
    history = _history(problems, links, present, strengths, has_aci=not obstacle)
    settings = {"level": level, "season": cycles.periods, "trend": cycles.trend, "log": logged}
    history.attrs = {
        "kind": Kind.GRAPH.value,
        "seed": effort.stream.seed,
        "settings": json.dumps(settings),
        "test": links.test,
    }
    texts = {"reason": links.reason, "doubt": "\n".join(doubts), "note": note}
    return Graph(written, history.assign_attrs({key: one for key, one in texts.items() if one}))


def _doubts(problem: Problem, links: Links, present: Sequence[Pair], cycles: Cycles) -> list[str]:
    """A cycle that series share is a doubt only if they seem to be linked."""
    linked = {name for pair in (*present, *links.same_step) for name in pair}
    names = [
        name
        for name in problem.roles.observed
        if {name, problem.measurements[name].variable} & linked
    ]
    own_cycles = "t" in links.model.names_read and not (cycles.periods or cycles.trend)
    found = [] if own_cycles else shared_cycles(problem, names, cycles)
    return [*found, *filter(None, [links.doubt])]


def _within_the_record(model: Model, problems: Sequence[Problem]) -> Model:
    """Bound the variables, since the fitted terms hold only within the observed range."""
    values = np.vstack([one.readings(one.model.variables) for one in problems])
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    margin = _MARGIN * (high - low)
    ends = zip(model.variables, (low - margin).tolist(), (high + margin).tolist(), strict=True)
    return model.with_bounds({name: {"min": a, "max": b} for name, a, b in ends})


def _why_no_aci(links: Links, doubts: Sequence[str], stable: bool) -> str:
    if links.test != EQUATIONS:
        return "ACI and CIR are left out, since they need equations that describe the record."
    if doubts:
        return "ACI and CIR are left out, since the equations do not describe the record."
    return "" if stable else "ACI and CIR are left out, since the equations are not stable."


def _strengths(
    problems: Sequence[Problem], present: Sequence[Pair], obstacle: str, effort: Effort
) -> tuple[dict[Pair, Floats], str]:
    """Return the ACI and CIR of the links, and why any has none. No failure loses the graph."""
    if obstacle:
        return {}, obstacle if present else ""
    found, notes = {}, []
    for cause, effect in present:
        if cause not in problems[0].model.variables:
            notes.append("An input is known exactly, so it has no ACI or CIR.")
            continue
        try:
            series = [strength(problem, cause, effect, effort) for problem in problems]
            found[cause, effect] = np.hstack(series)
        except Exception as error:
            notes.append(f"The ACI of {cause} → {effect} could not be found: {error}")
            warn(notes[-1])
    return found, " ".join(dict.fromkeys(notes))


def _history(
    problems: Sequence[Problem],
    links: Links,
    present: Sequence[Pair],
    strengths: dict[Pair, Floats],
    has_aci: bool,
) -> xr.Dataset:
    """Several records are laid end to end in time."""
    causes, effects = links.model.row_names, links.model.variables
    lengths = [len(problem.time) for problem in problems]

    def by_pair(values: Mapping[Pair, Any], otherwise: Any) -> tuple[Any, ...]:
        rows = [[values.get((cause, effect), otherwise) for effect in effects] for cause in causes]
        return ("cause", "effect"), np.array(rows)

    directed = {
        pair: links.lags_and_signs.get(pair) or (0.0, sign(problems[0], *pair)) for pair in present
    }
    found = {pair: (0.0, one) for pair, one in links.same_step.items()} | directed
    absent = dict.fromkeys(links.p_values.keys() - directed.keys(), 0.0 if has_aci else np.nan)
    data = {
        "present": by_pair(dict.fromkeys(present, True), False),
        "p_value": by_pair(links.p_values, np.nan),
        "sign": by_pair({pair: one[1] for pair, one in found.items()}, 0),
        "lag": by_pair({pair: one[0] for pair, one in found.items()}, np.nan),
        "same_step": by_pair(dict.fromkeys(links.same_step, True), False),
    }
    for k, name in enumerate(("aci", "cir")):
        means = {pair: np.nanmean(one[k]) for pair, one in strengths.items()}
        data[f"mean_{name}"] = by_pair(absent | means, np.nan)
        if links.test == EQUATIONS or len(effects) <= _MAX_SERIES_BY_TIME:
            by_time = np.tile(by_pair(absent, np.nan)[1], (sum(lengths), 1, 1))
            for (cause, effect), one in strengths.items():
                by_time[:, causes.index(cause), effects.index(effect)] = one[k]
            data[name] = ("time", "cause", "effect"), by_time
    coords: dict[str, Any] = {
        "cause": list(causes),
        "effect": list(effects),
        "record": ("time", np.repeat(range(len(problems)), lengths)),
    }
    for name in ("time", "date"):
        if all(name in problem.record.coords for problem in problems):
            values = np.concatenate([problem.record[name].values for problem in problems])
            coords[name] = "time", values, problems[0].record[name].attrs
    return xr.Dataset(data, coords)
