"""Boehm and others' kinetics of STAT5, fitted with SciPy's LSODA under `least_squares`.

The rates are sought in their logarithms, and the three errors are concentrated out. LSODA is called
through `odeint`, which has far less overhead than `solve_ivp`. Two rates end on their bounds,
which `dogbox` finds ten times sooner than the default method.

Each rate then gets a 95% interval from its profile likelihood, to the tolerances that we use. The
search for an end starts at Wald's, and each refit starts from the last one inside the interval.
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
Z_95 = 1.959964
END_TOLERANCE = 0.03  # relative, in the signed root of the likelihood ratio
REFIT_TOLERANCE = 0.02  # in the log-likelihood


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

    limits = np.log(bounds)
    options = {"bounds": limits, "method": "dogbox", "diff_step": 1e-4}

    def refit(logarithms: Any, i: int, value: float) -> tuple[Any, float]:
        """Return the best rates with the i-th held at this value, and their cost."""
        found = least_squares(
            lambda others: residuals(np.insert(others, i, value)),
            np.delete(logarithms, i),
            ftol=2 * REFIT_TOLERANCE / values.size,
            **options,
        )
        return np.insert(found.x, i, value), found.cost

    def profile_end(best: Any, i: int, side: int) -> float:
        """Solve by the secant method, which extrapolates until it has bracketed the end."""
        centre, room = best.x[i], abs(limits[int(side > 0)] - best.x[i])
        information = best.jac.T @ best.jac * values.size / (2 * best.cost)
        wald = Z_95 * math.sqrt(np.linalg.pinv(information)[i, i])
        inside, near, near_root, far, far_root = best.x, 0.0, 0.0, math.inf, math.inf
        distance = min(wald, 2.0, room) or min(2.0, room)
        while room - near > 1e-3 and far - near > 1e-3:
            point, cost = refit(inside, i, centre + side * distance)
            root = math.sqrt(max(values.size * math.log(cost / best.cost), 0.0))
            if abs(root / Z_95 - 1) < END_TOLERANCE:
                break
            if root < Z_95:
                inside, near, near_root = point, distance, root
            else:
                far, far_root = distance, root
            if far < math.inf:
                share = (Z_95 - near_root) / (far_root - near_root)
                distance = near + (far - near) * min(max(share, 0.1), 0.9)
            else:
                distance = min(near * min(Z_95 / (near_root + 1e-9), 3.0), room)
        return math.exp(centre + side * distance)

    def run() -> Scores:
        best = least_squares(residuals, np.log(guess), **options)
        variances = (misfits(best.x) ** 2).mean(axis=0)
        found = {"log_likelihood": -len(time) / 2 * (np.log(2 * np.pi * variances) + 1).sum()}
        for i in range(len(guess)):
            found[f"lower {i}"], found[f"upper {i}"] = (profile_end(best, i, s) for s in (-1, 1))
        return found

    return run


serve(prepare)
