"""PySINDy on records of fields, with the best of its 48 settings for each, knowing the truth.

This runs in the peers' environment. It prints, for each record, the coefficients of that best.
"""

import json
import sys
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pysindy
from scipy.signal import resample

THRESHOLDS = 0.02, 0.05, 0.1, 0.2, 0.4, 0.6


def lorenz96(time: Any, x: Any, u: Any) -> Iterator[Any]:
    """It has no hidden variables, so it gets every five sites in a row that were all measured."""
    windows = [np.roll(u, 2 - i, axis=1)[:, :5] for i in range(len(x))]
    windows = [one for one in windows if np.isfinite(one).all()]
    quadratic = pysindy.PolynomialLibrary(degree=2)
    for threshold, width in product(THRESHOLDS, (5, 7, 9, 11)) if windows else ():
        smoothing = pysindy.SmoothedFiniteDifference(smoother_kws={"window_length": width})
        model = pysindy.SINDy(pysindy.STLSQ(threshold=threshold), quadratic, smoothing)
        yield model.fit(windows, t=[time] * len(windows)).coefficients()[2]
    for threshold, rows in product(THRESHOLDS, (3, 5, 8, 12)) if windows else ():
        weak = pysindy.WeakPDELibrary(
            quadratic, spatiotemporal_grid=time, K=300, H_xt=rows * (time[1] - time[0])
        )
        model = pysindy.SINDy(pysindy.STLSQ(threshold=threshold), weak)
        yield model.fit(windows, t=[time] * len(windows)).coefficients()[2]


def flame_front(time: Any, x: Any, u: Any) -> Iterator[Any]:
    """The weak form, on the measured points alone and on their Fourier interpolation."""
    seen = np.isfinite(u[0])
    fields = (x[seen], u[:, seen]), (x, resample(u[:, seen], len(x), axis=1))
    for (points, values), sizes in product(fields, ((4, 2), (6, 4), (8, 6), (12, 4))):
        grid = np.stack(np.meshgrid(points, time, indexing="ij"), axis=-1)
        weak = pysindy.WeakPDELibrary(
            pysindy.PolynomialLibrary(degree=2, include_bias=False),
            derivative_order=4,
            spatiotemporal_grid=grid,
            include_bias=True,
            K=500,
            H_xt=list(sizes),
            p=5,
        )
        first = _Remembering()
        model = pysindy.SINDy(first, weak).fit(values.T[..., None], t=time, feature_names=["u"])
        for threshold in THRESHOLDS:
            coefficients = pysindy.STLSQ(threshold=threshold).fit(*first.regression).coef_[0]
            found = dict(zip(model.get_feature_names(), coefficients, strict=True))
            derivatives = (f"{a}u_{'1' * n}" for n in range(1, 5) for a in ("", "u", "u^2"))
            yield np.array([found[name] for name in ("1", "u", "u^2", *derivatives)])


class _Remembering(pysindy.STLSQ):
    """The integrals take nearly all the time, and are the same for every threshold."""

    def fit(self, terms: Any, rates: Any, **more: Any) -> Any:
        self.regression = terms, rates
        return super().fit(terms, rates, **more)


def best_of(system: str, true: Any, *record: Any) -> Any:
    def wrongness(found: Any) -> tuple[bool, float]:
        return bool(((found != 0) != (true != 0)).any()), float(np.linalg.norm(found - true))

    return min(globals()[system](*record), key=wrongness, default=0 * true)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    np.random.seed(0)  # noqa: NPY002 (the weak form places its windows with this generator)
    given = json.loads(Path(sys.argv[1]).read_text())
    true = np.array(given["true"])
    found = [best_of(given["system"], true, *map(np.array, one)) for one in given["records"]]
    print(json.dumps([one.tolist() for one in found]))
