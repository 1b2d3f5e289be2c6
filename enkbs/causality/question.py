"""The roles in a question of influence: the causes, the effects, and what is conditioned on."""

from collections.abc import Sequence
from typing import NamedTuple

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.roles import pick
from enkbs.base.options import option
from enkbs.errors import InputError, listing


class Question(NamedTuple):
    causes: list[str]
    effects: list[str]
    given: list[str]  # the columns that are conditioned on
    own: list[str]  # the columns that observe a cause directly and are not effects

    def attributes(self) -> dict[str, str]:
        parts = {"causes": self.causes, "effects": self.effects, "conditioned_on": self.given}
        return {key: ", ".join(names) for key, names in parts.items()}


def pose(problem: Problem, causes: Sequence[str] | None, effects: Sequence[str] | None) -> Question:
    """A cause's own column is no effect of it, unless the record has nothing else."""
    measured = {name: one.variable for name, one in problem.measurements.items()}
    named = None if effects is None else _columns(measured, effects)
    chosen = _causes(problem, causes, named)
    own = [name for name, variable in measured.items() if variable in chosen]
    others = [name for name in measured if name not in own]
    found = [name for name in named or others if name not in own]
    if not found and (others or any(map(problem.exact_variable, own))):
        raise InputError(
            f"A cause's own column is not one of its effects, and no other is left for "
            f"{listing(chosen)}. Name other {option('causes')} or {option('effects')}."
        )
    if not found:
        return Question(chosen, own, [], [])
    given = [name for name in others if name not in found]
    if shared := {measured[name] for name in found} & {measured[name] for name in given} - {None}:
        raise InputError(
            f"{listing(map(str, shared))} is measured both by an effect and by a column that is "
            f"conditioned on. Count both among the {option('effects')}, or leave one out with "
            f"{option('observe')}."
        )
    return Question(chosen, found, given, own)


def _columns(measured: dict[str, str | None], effects: Sequence[str]) -> list[str]:
    """A variable stands for the columns that measure it."""
    names = [effects] if isinstance(effects, str) else effects
    columns = []
    for name in names:
        own = [column for column, variable in measured.items() if variable == name]
        columns += [name] if name in measured or not own else own
    return pick(columns, list(measured), "effect", "observed")


def _causes(problem: Problem, causes: Sequence[str] | None, effects: list[str] | None) -> list[str]:
    """By default, the causes are the variables that no column, or else no effect, observes."""
    variables = problem.model.variables
    if causes is not None:
        return pick(causes, variables, "cause", "model's")

    def unmeasured(columns: Sequence[str]) -> list[str]:
        direct = {problem.measurements[name].variable for name in columns}
        return [name for name in variables if name not in direct]

    found = unmeasured(problem.roles.observed) or (effects and unmeasured(effects))
    if not (found := found or problem.roles.hidden):
        raise InputError(
            "Every variable is observed, so there is no hidden cause. "
            f"Name one with {option('causes')}, or the observed ones with {option('observe')}."
        )
    return found
