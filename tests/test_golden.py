"""The default scheme still gives the stored results, so no change of numbers goes unnoticed."""

import numpy as np
import pytest
from golden_cases import FILTERS, SEARCHES, STORED, results_of

from enkbs.assimilation.cycle import cycle, forecast_only
from enkbs.kernels import interfaces
from enkbs.kernels.parts import _PARTS


@pytest.mark.parametrize("case", FILTERS + SEARCHES, ids=lambda case: case.__name__)
def test_a_feature_gives_its_stored_result(case):
    """Another processor may round differently, and a search magnifies that by its differences."""
    tolerance = 1e-3 if case in SEARCHES else 1e-6
    stored = np.load(STORED)
    for name, values in results_of(case).items():
        size = np.nanmax(np.abs(stored[name]))
        atol = 0 if case in SEARCHES else tolerance * size
        np.testing.assert_allclose(values, stored[name], tolerance, atol, err_msg=name)


def test_a_tour_of_the_features_compiles_no_part_twice():
    interfaces._linker.cache_clear()  # other tests build parts by hand
    for case in FILTERS + SEARCHES:
        results_of(case)
    kernels = {part.__name__: interfaces._linker(part) for part in _PARTS}
    kernels |= {one.__name__: one.parts[0] for one in (cycle, forecast_only)}
    counts = {name: len(kernel.signatures) for name, kernel in kernels.items()}
    assert sum(counts.values()) > 25
    assert not [name for name, count in counts.items() if count > 1]
