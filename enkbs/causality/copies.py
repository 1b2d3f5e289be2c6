"""Conditioning by copies: the effects are driven by copies of the causes, which nothing else reads.

Each copy has its original's equation and a noise of its own. The other variables and columns keep
the originals, so they tell nothing of a copy but through what they drive. No column has to be
exact or finely sampled for that. The copies take the variables' names.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats, Integers
from enkbs.errors import InputError
from enkbs.models.delays import delays_in
from enkbs.models.expressions import ZERO, Expression
from enkbs.models.fields import Field
from enkbs.models.functions import callback_field
from enkbs.models.grids.compiled import field_of
from enkbs.models.grids.structure import Structures
from enkbs.models.joint import Joint
from enkbs.models.model import Model
from enkbs.models.steps import no_drift

_ORIGINAL = "the original of "


def original(name: str) -> str:
    """Return the name of a copied variable's original, which no variable of a user's can have."""
    return _ORIGINAL + name


def plain_name(name: str) -> str:
    return name.removeprefix(_ORIGINAL)


def with_copies(
    problem: Problem, copied: Collection[str], readers: Collection[str], effects: Collection[str]
) -> Problem:
    """Only the copies, the variables in `readers` and the columns in `effects` read the copies."""
    doubling = _Doubling(problem.model, copied, {*copied, *readers})
    measurements = {
        name: one if name in effects else one.rewritten(doubling.renamed)
        for name, one in problem.measurements.items()
        if name in problem.model.measurements or name in copied
    }
    model = replace(doubling.model(), measurements={**problem.model.measurements, **measurements})
    return Problem(model, problem.record, problem.roles.observed)


class _Doubling:
    """It builds the model with copies, in which the originals follow the model's own variables."""

    def __init__(self, model: Model, copied: Collection[str], readers: Collection[str]) -> None:
        self.old = model
        count = len(model.variables)
        self.renaming = {name: original(name) for name in model.variables if name in copied}
        self.variables = *model.variables, *self.renaming.values()
        # Each new variable has the equation of its source, and is apart if it reads the originals.
        self.source = np.array([model.variables.index(plain_name(v)) for v in self.variables])
        self.apart = np.array([name not in readers for name in self.variables])
        self.originals = np.arange(count)
        self.originals[self.source[count:]] = np.arange(count, len(self.variables))
        self.rows = model.rows(map(plain_name, self.variables))

    def model(self) -> Model:
        old, rows = self.old, self.rows
        new = replace(
            old,
            variables=self.variables,
            initial_mean=old.initial_mean[rows],
            initial_std=old.initial_std[rows],
            initial_formulas={},
            coordinates=None if old.coordinates is None else old.coordinates[rows],
            made_from={new: [name] for name, new in self.renaming.items()},
            events={column: self._events(changes) for column, changes in old.events.items()},
            bounds=self._with_originals(old.bounds),
            noise_structure=self._structures(old.noise_structure),
            initial_structure=self._structures(old.initial_structure),
        )
        if joint := old.initial_joint:
            root = self._split_root(joint.root[rows], self.apart.repeat(old.points))
            new = replace(new, initial_joint=Joint(new.initial_mean, root, {}))
        return replace(self._with_drift(new), noise=self._noise(new))

    def _events(self, changes: Mapping[str, Expression]) -> dict[str, Expression]:
        return {
            name: self.renamed(new) if apart else new
            for name, apart in zip(self.variables, self.apart, strict=True)
            if (new := changes.get(plain_name(name)))
        }

    def _with_drift(self, new: Model) -> Model:
        old = self.old
        if old.equations is not None:
            equations = [one for (one,) in self._rewritten(list(old.equations.values()))]
            return new.with_equations(dict(zip(new.variables, equations, strict=True)))
        if delays_in(old.added.values()) or (old.step or old.drift).names & {*old.context.delayed}:
            raise InputError(
                "A Python function with a delay cannot be conditioned on other columns. Write the "
                "model as text, or let every column be an effect of hidden causes."
            )
        if step := old.step_function:
            context = step.context._replace(start=new.initial_mean, delayed={})
            twice = _Twice(step.function, self.originals, self.source, self.apart)
            step = replace(step, function=twice, context=context, compiled=None)
            step = replace(step, added=step.added and self._called_twice(step.added))
            return replace(new, step=step, drift=no_drift(new.size), added={})
        return replace(new, drift=self._called_twice(old.drift), added={})

    def _noise(self, new: Model) -> Field | Floats:
        """A square root of the covariance gets new columns for the variables that are apart."""
        noise, root = self.old.noise, self.old.constant_noise
        if root is not None:
            return (
                root[self.rows]
                if root.shape[1] == 1
                else self._split_root(root[self.rows], self.apart)
            )
        assert isinstance(noise, Field)
        if not noise.expressions:
            return self._called_twice(noise)
        rows = self._rewritten(noise.expressions)
        if self.old.noise_columns > 1:
            zeros = [ZERO] * self.old.noise_columns
            rows = [
                zeros + r if apart else r + zeros for r, apart in zip(rows, self.apart, strict=True)
            ]
        return field_of([one for row in rows for one in row], new.names)

    def _rewritten(self, expressions: Sequence[Expression]) -> list[list[Expression]]:
        """Return the expressions of each new variable, given as many for each old one."""
        each = len(expressions) // len(self.old.variables)
        rows = (expressions[i * each : (i + 1) * each] for i in self.source.tolist())
        return [
            [self.renamed(one) if apart else one for one in row]
            for row, apart in zip(rows, self.apart, strict=True)
        ]

    def _called_twice(self, field: Field) -> Field:
        """Python code cannot be rewritten, so call it on the copies and on the originals."""
        old, size = self.old, len(self.rows)
        columns = field.rows // old.size

        def write(state: Floats, time: float, given: Floats, out: Floats) -> None:
            def once(fields: Floats) -> Floats:
                rows = np.vstack([fields.reshape(old.size, -1), state[size:]])
                return field.at(time, rows, old.values).reshape(len(fields), -1, state.shape[1])

            fields = state[:size].reshape(len(self.variables), old.points, -1)
            found = _Twice(once, self.originals, self.source, self.apart)(fields)
            out[:] = (self._split_root(found, self.apart) if columns > 1 else found).reshape(
                out.shape
            )

        rows = size * (2 * columns if columns > 1 else 1)
        return replace(callback_field(write, rows, len(old.parameters)), names=field.names)

    def renamed(self, expression: Expression) -> Expression:
        def leaf(item: str) -> str:
            name, *neighbour = item.partition("[")
            return "".join([self.renaming.get(name, name), *neighbour])

        program = (leaf(item) if isinstance(item, str) else item for item in expression.program)
        return Expression(expression.text, tuple(program))

    def _with_originals(self, by_variable: Mapping[str, Any]) -> dict[str, Any]:
        more = {original(v): one for v, one in by_variable.items() if v in self.renaming}
        return {**by_variable, **more}

    def _structures(self, structures: Structures) -> Structures:
        """The variables that are apart weigh their samples by normals of their own."""
        found = self._with_originals(structures)
        for name, apart in zip(self.variables, self.apart, strict=True):
            if apart and name in found and (samples := found[name].samples):
                group = tuple(map(original, samples.group))
                found[name] = found[name]._replace(samples=replace(samples, group=group))
        return found

    @staticmethod
    def _split_root(root: Floats, apart: np.ndarray) -> Floats:
        apart = apart.reshape(-1, *[1] * (root.ndim - 1))
        return np.concatenate([root * ~apart, root * apart], axis=1)


@dataclass(frozen=True)
class _Twice:
    """It calls a function on the copies and on the originals. Unlike a closure, it pickles."""

    function: Callable[..., Any]
    originals: Integers
    source: Integers
    apart: np.ndarray

    def __call__(self, state: Floats, *more: Any, **keywords: Any) -> Floats:
        count = len(self.originals)
        on_copies, on_originals = (
            np.reshape(self.function(one, *more, **keywords), (count, -1, state.shape[-1]))
            for one in (state[:count].copy(), state[self.originals])
        )
        found = np.where(
            self.apart[:, None, None], on_originals[self.source], on_copies[self.source]
        )
        return found.reshape(state.shape) if found.size == state.size else found
