"""The first guess for a record that comes without a model.

It has no drift. Each series has an unknown process noise and an unknown observation error.
"""

from collections.abc import Sequence

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.discovery.candidates import noise_name
from enkbs.discovery.differences import increments
from enkbs.errors import InputError
from enkbs.models.model import Model

_LEAST_VALUES = 10
_LEAST_SHARE = 1e-4  # of a guess; the likelihood has no slope at a spread of exactly 0


def blank_guess(problems: Sequence[Problem]) -> Model:
    model = problems[0].model
    parameters, initial, measurements = {}, {}, {}
    for name in model.variables:
        series = [one[np.isfinite(one)] for one in (p.readings([name])[:, 0] for p in problems)]
        values = np.concatenate(series)
        if len(values) < _LEAST_VALUES or not np.ptp(values):
            raise InputError(f"{name} needs at least {_LEAST_VALUES} values, and not all alike.")
        changes, steps = increments(problems, name)
        # Second differences remove a smooth course, and have six times the error's variance.
        error = max(float(np.sqrt(np.mean(np.diff(changes) ** 2) / 6)), 1e-3 * values.std())
        noise = 0.3 * error / float(np.median(steps)) ** 0.5
        for key, guess in {noise_name(name): noise, f"error_of_{name}": error}.items():
            parameters[key] = {"guess": guess, "min": _LEAST_SHARE * guess}
        firsts = np.array([one[0] for one in series if one.size])
        spread = max(float(values.std()), float(np.ptp(firsts)))
        initial[name] = {"mean": float(firsts.mean()), "std": spread}
        measurements[name] = {"error": f"error_of_{name}"}
    return Model.from_equations(
        dict.fromkeys(model.variables, 0),
        {name: noise_name(name) for name in model.variables},
        parameters,
        initial,
        model.time_unit,
        measurements=measurements,
    )
