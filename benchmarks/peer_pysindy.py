"""PySINDy on the records in a file, with the best of its settings for each, knowing the truth.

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

THRESHOLDS = 0.05, 0.1, 0.2, 0.4, 0.8


def models(time: Any) -> Iterator[Any]:
    for threshold, window in product(THRESHOLDS, (5, 7, 11)):
        smoothing = pysindy.SmoothedFiniteDifference(smoother_kws={"window_length": window})
        library = pysindy.PolynomialLibrary(degree=2)
        yield pysindy.SINDy(pysindy.STLSQ(threshold=threshold), library, smoothing)
    for threshold, rows in product(THRESHOLDS, (4, 8, 16)):
        library = pysindy.WeakPDELibrary(
            function_library=pysindy.PolynomialLibrary(degree=2),
            spatiotemporal_grid=time,
            K=500,
            H_xt=rows * (time[1] - time[0]),
        )
        yield pysindy.SINDy(pysindy.STLSQ(threshold=threshold), library)


def best_of(time: Any, state: Any, true: Any) -> Any:
    def wrongness(found: Any) -> tuple[bool, float]:
        return bool(((found != 0) != (true != 0)).any()), float(np.linalg.norm(found - true))

    return min((model.fit(state, t=time).coefficients() for model in models(time)), key=wrongness)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    np.random.seed(0)  # noqa: NPY002 (the weak form places its windows with this generator)
    given = json.loads(Path(sys.argv[1]).read_text())
    found = [best_of(*map(np.array, (*record, given["true"]))) for record in given["records"]]
    print(json.dumps([one.tolist() for one in found]))
