"""The answer to a question of influence: the estimates, ACI and CIR, and what they do not mean."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from enkbs.assimilation.choice import choose, takes_any_record
from enkbs.assimilation.estimator import run_both
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.estimates import estimate
from enkbs.assimilation.results.recording import Output
from enkbs.assimilation.robust.estimator import Robust
from enkbs.base.settings import Settings
from enkbs.causality.copies import plain_name, with_copies
from enkbs.causality.influence import influence
from enkbs.causality.map_ranges import range_maps
from enkbs.causality.maps import influence_map
from enkbs.causality.paths import Paths, doubts
from enkbs.causality.question import Question
from enkbs.errors import warn
from enkbs.noise.streams import Stream

_MEASURES = "aci", "aci_signal", "aci_dispersion", "cir", "backward_cir"


class Tracing(NamedTuple):
    """The options with which a question of influence is answered."""

    settings: Settings
    with_chosen_ensemble: Callable[[Problem], Settings]  # it chooses the members and the radius
    stream: Stream
    output: Output
    rows: int  # of the record as it was given
    backward: bool
    threads: int


def trace(problem: Problem, question: Question, options: Tracing) -> xr.Dataset:
    notes = doubts(problem, question)
    if takes_any_record(problem, options.settings):
        connected = Paths(problem, question).connected_causes()
        result = _aci_and_cir(_isolated(problem, question), connected or question.causes, options)
        result = _without_originals(result, problem)
        if not connected:  # any ACI then comes from shared drivers or sampling error
            result = result.assign({k: xr.zeros_like(result[k]) for k in _MEASURES if k in result})
    else:
        # As in the paper, the columns that are conditioned on have no weight in the gain.
        observed = [name for name in problem.roles.observed if name not in question.own]
        published = Problem(problem.model, problem.record, observed, question.effects)
        result = _aci_and_cir(published, question.causes, options)
    for note in notes:
        warn(note)
    caution = {"caution": "\n".join(notes)} if notes else {}
    return result.assign_attrs(question.attributes() | caution)


def _isolated(problem: Problem, question: Question) -> Problem:
    """Add copies of the causes and of all hidden variables, unless every column is an effect."""
    if not (question.given or question.own):
        return problem
    measured = {name: one.variable or "" for name, one in problem.measurements.items()}
    known = {measured[name] for name in (*question.effects, *question.given)}
    copied = [name for name in problem.model.variables if name not in known]
    readers = [measured[name] for name in question.effects]
    return with_copies(problem, copied, readers, question.effects)


def _aci_and_cir(problem: Problem, causes: list[str], options: Tracing) -> xr.Dataset:
    problem.require_two_times("Causal inference")
    settings, output = options.with_chosen_ensemble(problem), options.output
    estimator = choose(problem, settings, options.stream, threads=options.threads)
    result, filtered = estimate(estimator, output.part(0, 0.2), options.rows)
    if problem.model.grid:
        assert isinstance(estimator, Robust)
        ranges = range_maps(estimator, filtered, causes, options.backward, output.part(0.2, 0.8))
        del filtered  # its tape is large
        again = run_both(estimator.twin(), replace(output, verify=False).part(0.8, 1))
        ranges = {name: problem.model.unpacked(one) for name, one in ranges.items()}
        return influence_map(result, again, causes, ranges)
    rest = output.part(0.2, 1)
    measures = influence(
        estimator, filtered, causes, backward=options.backward, output=rest, threads=options.threads
    )
    return result.assign(measures.data_vars).assign_attrs(measures.attrs)


def _without_originals(result: xr.Dataset, problem: Problem) -> xr.Dataset:
    result = result.isel(variable=np.isin(result["variable"], problem.model.variables))
    names = [plain_name(name) for name in result["measured_variable"].values.tolist()]
    return result.assign(measured_variable=("observed", names))
