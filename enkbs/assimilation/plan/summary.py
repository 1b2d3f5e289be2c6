"""The choices of a plan in words, as a result's attribute `plan` holds them."""

from typing import Any

from enkbs.assimilation.analysis.inflation import SamplingError
from enkbs.assimilation.forecast.chebyshev import chebyshev
from enkbs.assimilation.forecast.rosenbrock import rodas4
from enkbs.assimilation.forecast.runge_kutta import runge_kutta4
from enkbs.assimilation.forecast.samplers import centred
from enkbs.assimilation.plan.stages import Plan
from enkbs.models.model import Model

_INTEGRATORS: dict[Any, str] = {
    runge_kutta4: "Runge-Kutta 4",
    rodas4: "RODAS4",
    chebyshev: "Runge-Kutta-Chebyshev",
}


def summarise(plan: Plan, model: Model, nonlinear: bool) -> dict[str, Any]:
    """`nonlinear` is what the run found, since a step function shows that only as it runs."""
    integrator = _INTEGRATORS.get(plan.method.integrator, "other")
    stepping = "step function" if model.step_function else "map"
    has_memory = bool(model.memory_starts) and not model.step
    relaxation = "relaxation" if nonlinear else "none"
    inflation = "sampling error" if isinstance(plan.inflation, SamplingError) else relaxation
    return {
        "members": plan.members,
        "radius": plan.settings.radius,
        "integrator": stepping if model.step else integrator,
        "sampling": "centred" if plan.sampler is centred else "second-order exact",
        "smoother": "local" if plan.localized else "global",
        "inflation": f"{inflation} and adaptive" if plan.adaptation_step else inflation,
    } | ({"memory_order": model.memory_order} if has_memory else {})
