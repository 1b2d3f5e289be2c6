"""What the equations alone say of an influence. ACI describes a model, and does not test one."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.problem.sites import on_rows
from enkbs.base.options import option
from enkbs.base.rounding import plus_minus
from enkbs.causality.question import Question
from enkbs.errors import listing
from enkbs.models.expressions import Expression
from enkbs.models.fields import Field
from enkbs.models.model import Model

_LEVEL = 0.05


def effective_names(expression: Expression, parameters: Mapping[str, float]) -> set[str]:
    """Return the names in an expression, less any that are only multiplied by 0."""

    def leaf(item: float | str) -> set[str] | None:
        value = parameters.get(item) if isinstance(item, str) else item
        return None if value == 0 else {item.partition("[")[0]} if isinstance(item, str) else set()

    def apply(name: Any, *parts: set[str] | None) -> set[str] | None:
        zeros = [part is None for part in parts]
        is_zero = {
            "*": any(zeros),
            "/": zeros[0],
            "neg": zeros[0],
            "+": all(zeros),
            "-": all(zeros),
        }
        return None if is_zero.get(name) else set().union(*filter(None, parts))

    return expression.fold(leaf, apply) or set()


def drivers(model: Model, parameters: Mapping[str, float]) -> dict[str, set[str]]:
    """Return the names in each variable's equation, noise and events.

    Python code may read them all.
    """
    found = {name: set(model.variables) for name in model.variables}
    noise = model.noise if isinstance(model.noise, Field) else None
    if model.equations is None or (noise and not noise.expressions):
        return found
    each = len(noise.expressions) // len(found) if noise else 0
    for i, name in enumerate(model.variables):
        parts = (
            model.equations[name],
            *(noise.expressions[i * each : (i + 1) * each] if noise else ()),
            *(changes[name] for changes in model.events.values() if name in changes),
        )
        found[name] = set().union(*(effective_names(part, parameters) for part in parts))
    return found


def upstream(
    drivers: Mapping[str, set[str]], names: Iterable[str], barriers: Collection[str | None] = ()
) -> set[str]:
    """Return these names, and all that drives them by a path that passes no barrier."""
    found: set[str] = set()
    queue = list(names)
    while queue:
        if (name := queue.pop()) not in found:
            found.add(name)
            queue += [] if name in barriers else drivers.get(name, ())
    return found


class Paths:
    """These are the paths that lead to the effects through no variable that is conditioned on."""

    def __init__(self, problem: Problem, question: Question, **changed: float) -> None:
        self.problem = problem
        self.question = question
        parameters = {**problem.model.parameters, **changed}
        self.drivers = drivers(problem.model, parameters)
        self.given = {problem.measurements[name].variable for name in question.given}
        effects = (problem.measurements[name] for name in question.effects)
        parts = (part for one in effects for part in (one.value, one.full_error, one.full_shape))
        self.seen = set().union(*(effective_names(part, parameters) for part in parts))

    def connected_causes(self) -> list[str]:
        """Return the causes from which a path leads to the effects."""
        reaching = upstream(self.drivers, self.seen, self.given)
        return [name for name in self.question.causes if name in reaching]

    def shared_drivers(self) -> list[str]:
        """Return what drives the causes and, by another path, the effects, if it is uncertain."""
        model, causes = self.problem.model, self.question.causes
        if model.equations is None:
            return []
        exact = self._known_exactly()
        before = upstream(self.drivers, self.seen - exact - set(causes), {*causes, *exact})
        before |= upstream(
            self.drivers,
            {d for name in self.seen & exact for d in self.drivers[name]},
            {*causes, *exact},
        )
        behind = upstream(self.drivers, causes, (before | exact) - set(causes)) - {*causes, *exact}
        found = [name for name in model.variables if name in behind & before]
        return found + ["a shared noise"] * self._shares_noise((self.seen | before) - set(causes))

    def _known_exactly(self) -> set[str]:
        """Return the variables observed without error at every point and time but the first."""
        problem, found = self.problem, set()
        for name in (*self.question.effects, *self.question.given):
            if variable := problem.exact_variable(name):
                known = np.isfinite(on_rows(problem, [name], slice(1, None)))
                found |= {variable} if known.all() else set()
        return found

    def _shares_noise(self, others: Collection[str]) -> bool:
        model = self.problem.model
        if model.noise_columns == 1:
            return False
        root = model.noise_along(*self.problem.probes(2))[-1]
        ours, theirs = self.question.causes, [name for name in model.variables if name in others]
        return bool((root[model.rows(ours)] @ root[model.rows(theirs)].T).any())


def doubts(problem: Problem, question: Question) -> list[str]:
    """Return the reasons why the ACI may not mean that the causes drive the effects."""
    paths = Paths(problem, question)
    causes, effects = listing(question.causes), listing(question.effects)
    if not question.given and not question.own and len(question.causes) > 1:
        measured = {problem.measurements[name].variable for name in question.effects}
        if measured <= set(question.causes):
            return [
                "Every column measures a cause, so this is only what their own later values tell "
                f"of them. To ask of a link, name {option('causes')} and {option('effects')}."
            ]
    found = []
    if idle := [name for name in question.causes if name not in paths.connected_causes()]:
        but = f", given {listing(question.given)}" if question.given else ""
        found.append(
            f"The equations give no path from {listing(idle)} to {effects}{but}, so there is no "
            "influence."
        )
    if not paths.connected_causes():
        return found
    if shared := paths.shared_drivers():
        found.append(
            f"The ACI also has a part from a shared driver, {listing(shared)}, which reaches both "
            f"{causes} and {effects}, and is not known exactly."
        )
    if couplings := _insignificant(problem, question):
        found.append(
            f"The coupling is consistent with zero: {couplings} is no evidence of a link from "
            f"{causes} to {effects}. The ACI takes it as given."
        )
    return found


def _insignificant(problem: Problem, question: Question) -> str:
    """Name the fitted parameters that every path needs, if a Wald test allows them all to be 0."""
    from scipy.special import chdtri

    model = problem.model
    if model.covariance is None:
        return ""
    names = list(model.unknowns)
    values = np.array([model.parameters[name] for name in names])
    errors = np.sqrt(model.covariance.diagonal())

    def is_cut(zeros: Iterable[int]) -> bool:
        return not Paths(problem, question, **{names[i]: 0.0 for i in zeros}).connected_causes()

    zeros = np.flatnonzero(values**2 < chdtri(1, _LEVEL) * errors**2).tolist()
    if not is_cut(zeros):
        return ""
    for i in sorted(zeros, key=lambda i: -abs(values[i] / errors[i])):
        rest = [j for j in zeros if j != i]
        zeros = rest if is_cut(rest) else zeros
    z = values[zeros] / errors[zeros]
    correlation = model.covariance[np.ix_(zeros, zeros)] / np.outer(errors[zeros], errors[zeros])
    if z @ np.linalg.pinv(correlation) @ z > chdtri(len(zeros), _LEVEL):
        return ""
    return listing(f"{names[i]} = {plus_minus(values[i], errors[i])}" for i in zeros)
