"""The parts of a model's drift, noise and totals that can be examined as functions of time."""

from collections.abc import Callable, Iterator, Mapping, Set
from itertools import islice, pairwise, product
from typing import Any, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.expressions import COMPARISONS, Expression, operations, subexpression
from enkbs.models.fields import Field
from enkbs.models.inputs import InputSeries
from enkbs.models.model import Model

Signal: TypeAlias = Callable[[Floats], Floats]  # a function of time

JUMPING = {*COMPARISONS, "sign", "floor", "ceil"}
LIGHT_TAILED = {"exp", "cosh", "tanh"}  # a pulse made of these gives no sign of its approach
_SPREAD_POINTS = 64  # of a grid, which stand for the rest where the forcing is broad and smooth


def forcing_parts(model: Model) -> list[Expression]:
    """Expressions in t, the inputs and the parameters, which show the pulses in the forcing.

    They are the largest subexpressions that read nothing else. A pulse that also reads a variable
    or an axis of the grid, as in exp(a − (t − 5)²), is added with numbers in place of those. Only
    some points of a grid are taken here; `grid_parts` gives what must be examined at the others.
    """
    varying = {"t", *model.inputs}
    parts = []
    for one in _expressions(model):
        if one.is_text and one.names & varying:
            parts += largest_parts(one, varying | model.parameters.keys())
            for pulse in _mixed_pulses(one, model):
                parts += _at_spread_points(_near_initial_mean(pulse, model), model)
    return list({part.program: part for part in parts if part.names & varying}.values())


def grid_parts(model: Model) -> list[Expression]:
    """The parts of the forcing that read a coordinate or a map, with numbers for any variables."""
    if model.grid is None:
        return []
    parts = []
    for one in _expressions(model):
        if one.is_text and one.names & {"t", *model.inputs}:
            parts += largest_parts(one, one.names - set(model.variables))
            parts += [_near_initial_mean(pulse, model) for pulse in _state_pulses(one, model)]
    return list({part.program: part for part in parts if model.spatial(part.leaves)}.values())


def discontinuous_parts(model: Model) -> list[Expression]:
    """The comparisons, signs, floors and ceilings in the drift and in the noise."""
    if model.step:
        return []
    parts = {
        subexpression(one, bounds[0], bounds[-1] + 1)
        for one in _expressions(model)
        for name, bounds in operations(one)
        if name in JUMPING
    }
    return list(parts)


def _expressions(model: Model) -> list[Expression]:
    noise = model.noise.expressions if isinstance(model.noise, Field) else ()
    totals = [one.value for one in model.measurements.values() if one.total]
    found = [*(model.equations or {}).values(), *noise, *totals]

    def plain(item: Any) -> Any:
        """An input changes at the same times at every point."""
        name = item.partition("[")[0] if isinstance(item, str) else None
        return name if name in model.inputs else item

    return (
        [Expression(e.text, tuple(map(plain, e.program))) for e in found] if model.grid else found
    )


def largest_parts(expression: Expression, known: Set[str]) -> list[Expression]:
    """The largest subexpressions that read only these names."""
    program = expression.program
    unknown = np.cumsum([0, *(isinstance(x, str) and x not in known for x in program)])
    spans = [(0, len(program))]
    for _, bounds in operations(expression):
        if unknown[bounds[-1]] > unknown[bounds[0]]:
            spans += pairwise(bounds)
    return [subexpression(expression, a, b) for a, b in spans if unknown[a] == unknown[b]]


def _mixed_pulses(expression: Expression, model: Model) -> Iterator[Expression]:
    """The subexpressions that can make a pulse in time, and that read an axis or a variable."""
    variables = set(model.variables)
    if "t" not in expression.names:
        return
    for part in largest_parts(expression, expression.names - variables):
        pulsed = any(name in JUMPING | LIGHT_TAILED | {"max"} for name, _ in operations(part))
        if pulsed and "t" in part.names and model.spatial(part.leaves):
            yield part
    yield from _state_pulses(expression, model)


def _state_pulses(expression: Expression, model: Model) -> Iterator[Expression]:
    """Each exp, cosh or tanh whose argument reads both t and a variable, and has no jump."""
    variables = set(model.variables)
    for name, bounds in operations(expression):
        if name in LIGHT_TAILED:
            part = subexpression(expression, bounds[0], bounds[-1] + 1)
            jumps = any(inner in JUMPING for inner, _ in operations(part))
            if not jumps and "t" in part.names and part.names & variables:
                yield part


def _near_initial_mean(part: Expression, model: Model) -> Expression:
    """The part with a number near its initial mean in place of each variable."""
    state = _probe_state(model, np.random.default_rng(0)).reshape(len(model.variables), -1)
    return with_numbers(part, dict(zip(model.variables, state.mean(axis=1), strict=True)))


def _at_spread_points(part: Expression, model: Model) -> Iterator[Expression]:
    """The part at points that are spread evenly over the coordinates and the maps that it reads."""
    spatial = model.spatial(part.leaves)
    count = round(_SPREAD_POINTS ** (1 / max(len(spatial), 1)))
    shares = np.linspace(0, 1, max(count, 1))
    chosen = [
        np.unique(np.quantile(np.unique(x), shares, method="nearest")) for x in spatial.values()
    ]
    for place in islice(product(*chosen), 2 * _SPREAD_POINTS):
        yield with_numbers(part, dict(zip(spatial, place, strict=True)))


def with_numbers(part: Expression, numbers: Mapping[str, float]) -> Expression:
    """The part with these numbers in place of their names, and of those names' neighbours."""
    fixed = {
        leaf: float(numbers[name])
        for leaf in part.leaves
        if (name := leaf if leaf in numbers else leaf.partition("[")[0]) in numbers
    }
    program = (fixed.get(x, x) if isinstance(x, str) else x for x in part.program)
    return Expression(part.text, tuple(program))


def _probe_state(model: Model, generator: np.random.Generator) -> Floats:
    spread = model.initial_std + 1e-3 * np.abs(model.initial_mean)
    return (model.initial_mean + spread * generator.random(model.size)).clip(*model.limits)


def function_signals(model: Model, inputs: InputSeries, time: Floats) -> Iterator[Signal]:
    """For each Python function that reads t, a sum of its rows at a fixed state near the start."""
    for field in (model.drift, model.noise):
        if isinstance(field, Field) and not field.expressions and "t" in field.names:
            yield _function_signal(field, model, inputs.at(time[:1])[0])


def _function_signal(field: Field, model: Model, inputs: Floats) -> Signal:
    generator = np.random.default_rng(0)
    state = np.append(_probe_state(model, generator), inputs)
    weights = 1 + generator.random(field.rows)

    def signal(time: Floats) -> Floats:
        sums = [
            field.along(some, np.tile(state, (len(some), 1)), model.values) @ weights
            for some in np.array_split(time, 1 + len(time) * field.rows // 10**6)
        ]
        return np.concatenate(sums)

    return signal
