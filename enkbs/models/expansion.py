"""Rewrite a model with delays or totals as a plain one, which has further variables and inputs.

The further variables follow the model's own, and the further inputs precede its own. A Python
function finds its variables in the first rows of the state and its inputs in the last, as before.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.models.added_terms import summed
from enkbs.models.codegen import stacked
from enkbs.models.delays import Delay, with_delays_replaced
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import ZERO, Expression, Operation, Program
from enkbs.models.fields import Field
from enkbs.models.functions import drift_field
from enkbs.models.inputs import InputSeries
from enkbs.models.joint import Joint
from enkbs.models.memory import Cell, legendre_memory, stepped_memory
from enkbs.models.model import Model
from enkbs.models.steps import OFF_STEP, StepFunction, no_drift

_ROUNDING = 1e-10  # of a record's length


def total_name(column: str) -> str:
    """No variable of a user's can have it."""
    return f"the total of {column}"


def with_totals(model: Model) -> Model:
    """Add a variable for each total, which starts at 0 and is what its column now measures."""
    totals = {name: one for name, one in model.measurements.items() if one.total}
    if not totals:
        return model
    rights, measurements = {}, dict(model.measurements)
    for column, one in totals.items():
        name, rate = total_name(column), one.value
        measurements[column] = replace(one, value=Expression(rate.text, (name,)), total=False)
        rights[name] = rate
        if model.step:
            added = *rate.then("*", model.step.dt).program, name, Operation("+", 2)
            rights[name] = Expression(rate.text, added)
    sources = {total_name(column): one.value.names for column, one in totals.items()}
    return _with_variables(replace(model, measurements=measurements), rights, sources)


def delayed_inputs(model: Model, inputs: InputSeries, rows: Floats) -> InputSeries:
    """Put an input for each delay of one before the model's own. By default its past is 0."""
    delayed = {}
    for delay in model.delays:
        if delay.source.text in model.inputs:
            lag = delay.length(model.parameters, bool(model.step))
            before = float(value_of(delay.before, model.parameters)) if delay.before else 0.0
            delayed[delay.name] = (
                delay.source.text,
                lag * (model.step.dt if model.step else 1),
                before,
            )
    if not delayed:
        return inputs
    rounding = 2 * OFF_STEP * model.step.dt if model.step else _ROUNDING * np.ptp(rows)
    return inputs.with_delayed(delayed, rows, rounding + 1e-14 * np.abs(rows).max())


def with_memory(model: Model, inputs: InputSeries) -> Model:
    """Replace the delays by further variables, or by the further `delayed_inputs`."""
    if not model.delays:
        return model
    programs: dict[Delay, Program] = {}
    cells: dict[str, tuple[Delay, Cell]] = {}
    memories = []
    for delay in model.delays:
        lag = delay.length(model.parameters, bool(model.step))
        if delay.source.text in model.inputs:
            programs[delay] = (delay.name,)
        elif lag == 0 and delay.lag.names.isdisjoint(model.unknowns):
            programs[delay] = delay.source.program
        else:
            memory = (
                stepped_memory(delay, int(lag))
                if model.step
                else legendre_memory(delay, model.memory_order)
            )
            programs[delay] = memory.delayed
            if not model.step:
                memories.append((next(iter(memory.cells)), next(reversed(memory.cells))))
            cells |= {name: (delay, cell) for name, cell in memory.cells.items()}
    rights = {name: cell.equation for name, (_, cell) in cells.items()}
    sources = {name: delay.source.names for name, (delay, _) in cells.items()}
    longer = _with_variables(_replaced(model, programs, list(rights)), rights, sources)

    spreads = {delay: _initial_spread(delay, model, inputs) for delay, _ in cells.values()}
    std = np.array([cell.spread * spreads[delay] for delay, cell in cells.values()])
    starts = {
        name: delay.before or delay.source
        for name, (delay, cell) in cells.items()
        if cell.starts_at_source
    }
    longer = replace(
        longer,
        initial_std=np.append(model.initial_std, std),
        memory_starts=starts,
        memories=tuple(memories),
    )
    if (joint := longer.initial_joint) and std.any():
        own = np.vstack([np.zeros((model.size, len(std))), np.diag(std)])
        joint = Joint(joint.mean, np.hstack([joint.root, own]), {})
        longer = replace(longer, initial_joint=joint)
    return longer


def with_delays_as_inputs(model: Model) -> Model:
    """Make an input of every delay, for a simulation. The delayed variables come first."""
    ordered = sorted(model.delays, key=lambda delay: delay.source.text in model.inputs)
    programs: dict[Delay, Program] = {delay: (delay.name,) for delay in ordered}
    return _with_variables(_replaced(model, programs, []), {}, {}) if programs else model


def start_memory(model: Model, time: float, state: Floats) -> None:
    """Add to each member's memory the value that its source has at the start."""
    if model.memory_starts:
        starts = model.compiled(list(model.memory_starts.values()))
        state[model.rows(model.memory_starts)] += starts.at(time, state, model.values)


def _initial_spread(delay: Delay, model: Model, inputs: InputSeries) -> float:
    """Return the standard deviation of the source at the start, or 0 if its past is given."""
    if delay.before:
        return 0.0
    given = dict(zip(inputs.kinds, inputs.at(np.array([inputs.start]))[0], strict=True))
    read = [name for name in model.variables if name in delay.source.names]
    rows = model.rows(read)
    shifts = np.diag(model.initial_std[rows]) @ np.eye(len(rows), len(rows) + 1, 1)
    given |= dict(zip(read, model.initial_mean[rows, None] + shifts, strict=True))
    values = value_of(delay.source, {"t": inputs.start, **model.parameters, **given})
    return float(np.linalg.norm(np.nan_to_num(values[1:] - values[0], posinf=0, neginf=0)))


def _replaced(model: Model, programs: Mapping[Delay, Program], further: Sequence[str]) -> Model:
    """Put these programs in place of the delays. The result has yet to be compiled."""
    new = partial(with_delays_replaced, by=programs.__getitem__)

    def each(expressions: Mapping[str, Expression]) -> dict[str, Expression]:
        return {name: new(one) for name, one in expressions.items()}

    as_inputs = (delay for delay, program in programs.items() if program == (delay.name,))
    kinds = {delay.name: model.inputs.get(delay.source.text, "linear") for delay in as_inputs}
    noise = model.noise
    if isinstance(noise, Field) and noise.expressions:
        noise = replace(noise, expressions=tuple(map(new, noise.expressions)))
    changed = replace(
        model,
        inputs=kinds | dict(model.inputs),
        equations=model.equations and each(model.equations),
        added=each(model.added),
        noise=noise,
        measurements={name: one.rewritten(new) for name, one in model.measurements.items()},
        events={column: each(changes) for column, changes in model.events.items()},
        definitions=each(model.definitions),
    )
    if model.equations is not None:
        return changed
    context = changed.context._replace(
        variables=(*model.variables, *further), delayed=each(model.context.delayed)
    )
    if isinstance(step := model.step, StepFunction):
        return replace(changed, step=replace(step, context=context))
    function = _innermost(model.drift)
    if function.names.isdisjoint(context.delayed):
        return changed
    return replace(changed, drift=drift_field(function.recipe[1][0], context, jit=False))


def _with_variables(
    model: Model, rights: Mapping[str, Expression], sources: Mapping[str, Collection[str]]
) -> Model:
    """Add variables without noise that start at 0. Each is made from its `sources`."""
    count = len(rights) * model.points
    longer = replace(
        model,
        variables=(*model.variables, *rights),
        initial_mean=_padded(model.initial_mean, count),
        initial_std=_padded(model.initial_std, count),
        coordinates=_coordinates(model, list(sources.values())),
        made_from={**model.made_from, **sources},
    )
    longer = replace(longer, noise=_noise(model, longer))
    if joint := model.initial_joint:
        given = {} if joint.members is None else {"ensemble": _padded(joint.members, count)}
        joint = Joint(longer.initial_mean, _padded(joint.root, count), given)
        longer = replace(longer, initial_joint=joint)
    if model.equations is not None:
        return longer.with_equations({**model.equations, **rights})

    further = {**model.further, **rights}
    theirs = longer.compiled(list(further.values()))
    added = longer.compiled([model.added.get(v, ZERO) for v in longer.variables if model.added])
    if isinstance(step := model.step, StepFunction):
        terms = added if model.added else step.added
        step = replace(step, further=theirs if further else None, added=terms, compiled=None)
        return replace(longer, step=step, drift=no_drift(longer.size), further=further)
    drift = _innermost(model.drift)
    if further:  # the built-in ring takes its size from the rows that it sees
        seen = longer.size + len(model.inputs) if model.inputs or model.definitions else drift.rows
        drift = stacked(drift, theirs, seen)
    drift = summed(drift, added, len(model.inputs)) if model.added else drift
    return replace(longer, drift=drift, further=further)


def _innermost(field: Field) -> Field:
    """Return the user's own function, without the terms or the rows that were added to it."""
    return _innermost(field.parts[0]) if field.parts else field


def _padded(array: Floats, count: int) -> Floats:
    return np.concatenate([array, np.zeros((count, *array.shape[1:]))])


def _noise(model: Model, longer: Model) -> Field | Floats:
    noise = model.noise
    if not isinstance(noise, Field):
        return _padded(noise, longer.size - model.size)
    noise = _innermost(noise)
    zeros = (ZERO,) * ((longer.size * model.noise_columns - noise.rows) // model.points)
    if noise.texts:
        return longer.compiled(noise.expressions + zeros)
    seen = longer.size + len(model.inputs)
    return stacked(noise, longer.compiled(zeros), seen) if zeros else noise


def _coordinates(model: Model, sources: Sequence[Collection[str]]) -> Floats | None:
    """A further variable stands at the first of those that it is made from."""
    if model.coordinates is None:
        return None
    index = {name: i for i, name in enumerate(model.variables)}
    places = [min(index[name] for name in names if name in index) for names in sources]
    return np.vstack([model.coordinates, model.coordinates[places]])
