"""A digest of each part of a model, so that a difference between two models can be named."""

import hashlib
from typing import Any

import numpy as np

from enkbs.models.code_digest import CodeDigest
from enkbs.models.events import written_events
from enkbs.models.expressions import Expression, Operation
from enkbs.models.fields import Field
from enkbs.models.measurements import Measurement
from enkbs.models.model import Model


def fingerprint(model: Model) -> dict[str, str]:
    step, noise = model.step_function, model.noise
    code = (step or model.drift).digest
    parts = {
        "variables": model.variables,
        "equations": (code.code, step.dt) if step else (model.right_sides.texts, code.code),
        "step": model.step and model.step.dt,
        "events": written_events(model.events),
        "definitions": {name: _program(one) for name, one in sorted(model.definitions.items())},
        "noise": (noise.texts, noise.digest.code) if isinstance(noise, Field) else noise,
        "parameters": sorted(model.parameters.items()),
        "measurements": [
            (name, *map(_program, (one.value, one.error, one.shape)), *_kind(one))
            for name, one in sorted(model.measurements.items())
        ],
        "inputs": list(model.inputs.items()),
        "bounds": sorted(model.bounds.items()),
        "coordinates": model.coordinates,
        "time_unit": model.time_unit,
        "code's constants": [one.constants for one in _functions(model)],
        "added terms": {name: _program(one) for name, one in model.added.items()},
        "maps": [(n, _digest(m.values)) for n, m in model.maps.items() if n in model.names_read],
        "grid": model.grid and _grid(model),
    }
    return {name: _digest(part) for name, part in parts.items()}


def _kind(measurement: Measurement) -> tuple[Any, ...]:
    """What is newer than the first release counts only where it is used, so that results resume."""
    columns, lengths, shape = measurement.correlation
    newer: list[Any] = [*((name, _program(one)) for name, one in columns), *map(_program, lengths)]
    newer += [*([shape] if lengths else []), *measurement.footprint]
    return measurement.log, measurement.wrap, measurement.total, measurement.distribution, *newer


def _program(expression: Expression) -> list[Any]:
    names = (item.name if isinstance(item, Operation) else item for item in expression.program)
    return [name.digest.code if callable(name) else name for name in names]


def _functions(model: Model) -> list[CodeDigest]:
    found = [(model.step_function or model.drift).digest]
    if isinstance(model.noise, Field):
        found.append(model.noise.digest)
    for _, one in sorted(model.measurements.items()):
        operations = (item.name for item in one.value.program if isinstance(item, Operation))
        found += [name.digest for name in operations if callable(name)]
    return found


def _grid(model: Model) -> list[Any]:
    """What is newer than the first release counts only where it is used, so that results resume."""
    grid, structures = model.grid, sorted(model.noise_structure.items())
    assert grid
    axes = [(axis.name, axis.written()) for axis in grid.axes] if grid.is_box else grid.identity
    newer: list[Any] = [(name, one.shape) for name, one in structures if one.shape != "gaussian"]
    newer += [(name, _digest(one.samples.fields)) for name, one in structures if one.samples]
    return [axes, model.lengths_of(model.noise_structure).tolist(), *newer]


def _digest(part: Any) -> str:
    """An array is rounded to single precision, so that another processor gives the same digest."""
    data = (
        part.astype(np.float32).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
    )
    return hashlib.sha256(data).hexdigest()[:12]
