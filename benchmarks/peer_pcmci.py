"""Tigramite's PCMCI on the records in a file, with a linear and a nonlinear test.

This runs in the peers' environment. For each record it prints, by (cause, effect), the least
p-value of partial correlation and the largest conditional mutual information, over the lags.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.cmiknn import CMIknn
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI

LAGS = {"tau_min": 1, "tau_max": 3}  # the longest that any record has


def judged(values: Any) -> dict[str, Any]:
    frame = DataFrame(values)
    linear = PCMCI(frame, ParCorr()).run_pcmci(pc_alpha=None, **LAGS)
    # Its shuffle test would take hours; a threshold is chosen afterwards, knowing the truth.
    nearest = CMIknn(significance="fixed_thres", workers=1)
    nonlinear = PCMCI(frame, nearest).run_pcmci(pc_alpha=0.01, alpha_level=0.01, **LAGS)
    return {
        "p_value": linear["p_matrix"][..., 1:].min(axis=2).tolist(),
        "information": nonlinear["val_matrix"][..., 1:].max(axis=2).tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    records = json.loads(Path(sys.argv[1]).read_text())
    print(json.dumps([judged(np.array(record)) for record in records]))
