"""Tigramite's PCMCI on the records in a file, with a linear and a nonlinear test.

This runs in the peers' environment. For each record it prints, by (cause, effect), the least
p-value of partial correlation and the largest conditional mutual information, over the lags.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.cmiknn import CMIknn
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI


def judged(values: Any, lags: int = 3, nonlinear: bool = True, alpha: float | None = None) -> Any:
    """`lags` is the longest lag to test. Without an `alpha`, PCMCI chooses its own by AIC."""
    frame, span = DataFrame(np.array(values)), {"tau_min": 1, "tau_max": lags}
    started = time.perf_counter()
    linear = PCMCI(frame, ParCorr()).run_pcmci(pc_alpha=alpha, **span)
    found = {
        "seconds": time.perf_counter() - started,
        "p_value": linear["p_matrix"][..., 1:].min(axis=2).tolist(),
    }
    if nonlinear:
        # Its shuffle test would take hours; a threshold is chosen afterwards, knowing the truth.
        nearest = CMIknn(significance="fixed_thres", workers=1)
        result = PCMCI(frame, nearest).run_pcmci(pc_alpha=0.01, alpha_level=0.01, **span)
        found["information"] = result["val_matrix"][..., 1:].max(axis=2).tolist()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    records = json.loads(Path(sys.argv[1]).read_text())
    print(json.dumps([judged(**record) for record in records]))
