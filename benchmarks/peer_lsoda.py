"""Boehm and others' kinetics of STAT5, fitted with SciPy's LSODA under `least_squares`.

The rates are sought in their logarithms, and the three errors are concentrated out. LSODA is called
through `odeint`, which has far less overhead than `solve_ivp`. Two rates end on their bounds,
which `dogbox` finds ten times sooner than the default method.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from peer import Scores, serve
from scipy.integrate import odeint
from scipy.optimize import least_squares

VOLUMES = 1.4 / 0.45  # of the cytoplasm over the nucleus
SHARE = 0.107


def drift(state: Any, time: float, *rates: float) -> list[float]:
    a, b, ab, aa, bb, n_aa, n_ab, n_bb = state.tolist()
    decay, export_mixed, export_pure, import_mixed, import_pure, phosphorylation = rates
    binding = 1.25e-7 * math.exp(-decay * time) * phosphorylation
    return [
        -binding * a * (2 * a + b) + (2 * export_pure * n_aa + export_mixed * n_ab) / VOLUMES,
        -binding * b * (2 * b + a) + (2 * export_pure * n_bb + export_mixed * n_ab) / VOLUMES,
        binding * a * b - import_mixed * ab,
        binding * a * a - import_pure * aa,
        binding * b * b - import_pure * bb,
        VOLUMES * import_pure * aa - export_pure * n_aa,
        VOLUMES * import_mixed * ab - export_mixed * n_ab,
        VOLUMES * import_pure * bb - export_pure * n_bb,
    ]


def predictions(path: Any) -> Any:
    a, b, ab, aa, bb = path.T[:5]
    all_a = ab + SHARE * (a + 2 * aa)
    all_b = ab + (1 - SHARE) * (b + 2 * bb)
    shares = (ab + 2 * SHARE * aa) / all_a, (ab + 2 * (1 - SHARE) * bb) / all_b
    return 100 * np.column_stack([*shares, all_a / (all_a + all_b)])


def prepare(time: Any, values: Any, start: Any, guess: Any, bounds: Any) -> Callable[[], Scores]:
    def misfits(logarithms: Any) -> Any:
        path = odeint(drift, start, time, tuple(np.exp(logarithms).tolist()), rtol=1e-8, atol=1e-8)
        return values - predictions(path)

    def residuals(logarithms: Any) -> Any:
        """Their sum of squares falls as the likelihood rises."""
        found = misfits(logarithms)
        errors = np.sqrt((found**2).mean(axis=0))
        return (found / errors * np.exp(np.log(errors).mean())).ravel()

    def run() -> Scores:
        options = {"bounds": np.log(bounds), "method": "dogbox", "diff_step": 1e-4}
        best = least_squares(residuals, np.log(guess), **options).x
        variances = (misfits(best) ** 2).mean(axis=0)
        return {"log_likelihood": -len(time) / 2 * (np.log(2 * np.pi * variances) + 1).sum()}

    return run


serve(prepare)
