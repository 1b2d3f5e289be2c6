"""What makes a model the same one, part by part, so that a difference can be named."""

import hashlib
from typing import Any

import numpy as np

from enkbs.models.expressions import Expression, Operation
from enkbs.models.fields import Field
from enkbs.models.measurements import Measurement
from enkbs.models.model import Model


def fingerprint(model: Model) -> dict[str, str]:
    step, noise = model.step, model.noise
    parts = {
        "variables": model.variables,
        "equations": (step.digest, step.dt) if step else (model.drift.texts, model.drift.digest),
        "definitions": {name: _program(one) for name, one in sorted(model.definitions.items())},
        "noise": (noise.texts, noise.digest) if isinstance(noise, Field) else noise,
        "parameters": sorted(model.parameters.items()),
        "measurements": [
            (name, *map(_program, (one.value, one.error, one.shape)), *_kind(one))
            for name, one in sorted(model.measurements.items())
        ],
        "inputs": list(model.inputs.items()),
        "bounds": sorted(model.bounds.items()),
        "coordinates": model.coordinates,
        "time_unit": model.time_unit,
    }
    return {name: _digest(part) for name, part in parts.items()}


def _kind(measurement: Measurement) -> tuple[Any, ...]:
    return measurement.log, measurement.wrap, measurement.total, measurement.distribution


def _program(expression: Expression) -> list[Any]:
    return [
        getattr(item.name, "digest", item.name) if isinstance(item, Operation) else item
        for item in expression.program
    ]


def _digest(part: Any) -> str:
    """An array counts by its rounded values, which another processor would also give."""
    data = (
        part.astype(np.float32).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
    )
    return hashlib.sha256(data).hexdigest()[:12]
