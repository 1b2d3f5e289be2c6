"""Why the members could not be propagated, in the model's own terms."""

import numpy as np

from enkbs.assimilation.algebra.ensemble import Ensemble
from enkbs.assimilation.problem.checks import undefined_remedy
from enkbs.assimilation.problem.problem import Problem
from enkbs.errors import DivergenceError, InputError
from enkbs.models.fields import Field
from enkbs.models.model import Model

MAX_STEPS = 10**7  # of the noise, in one interval
_ESCAPED = (
    "A member grew without limit. Check that the equations are stable from everywhere within "
    "`initial`, and give `bounds` to any variable that cannot change its sign."
)


def too_many_steps(problem: Problem, k: int) -> InputError:
    start, stop = problem.time[k - 1 : k + 1]
    noise = problem.model.noise
    varies = isinstance(noise, Field) and not {"t", *problem.model.inputs}.isdisjoint(noise.names)
    fading = " Noise that falls to 0 on a very fast variable needs a small floor." * varies
    return InputError(
        f"From t = {start:g} to t = {stop:g} the model needs more than {MAX_STEPS:.0e} steps. "
        "Check those times and the model's unit of time. A drift that jumps back and forth, as "
        f"sign(v) does at rest, needs smoothing, as by tanh(v/0.01).{fading}"
    )


def drift_failure(model: Model, ensemble: Ensemble, step: float) -> DivergenceError:
    """The trouble is at the members themselves, or within the step that they could not take."""
    time = float(ensemble.time[0])
    with np.errstate(all="ignore"):
        rates = model.drift.at(time, ensemble.state, model.values)
        ahead = ensemble.state.copy()
        ahead[: len(rates)] += 10 * step * rates
    for states in (ensemble.state, ahead):
        undefined = np.isnan(model.drift.at(time, states, model.values))
        undefined &= np.isfinite(states).all(axis=0)
        for name, right in (model.equations or {}).items():
            if remedy := undefined_remedy(model, right, f"the equation of {name}", time, states):
                return DivergenceError("filter", time, name, remedy)
        if undefined.any() and model.equations is None:
            name = model.row_name(undefined.any(axis=1).argmax())
            remedy = "Its drift is NaN for a member. Give `bounds` that keep the drift defined."
            return DivergenceError("filter", time, name, remedy)
    with np.errstate(all="ignore"):
        relative = np.abs(rates).max(axis=1) / (np.abs(model.initial_mean) + model.initial_std + 1)
    name = model.row_name(np.argmax(np.nan_to_num(relative, nan=np.inf)))
    return DivergenceError("filter", time, name, _ESCAPED)
