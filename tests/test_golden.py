"""The default scheme still gives the stored results, so that no change of numbers goes unnoticed."""

import numpy as np
import pytest
from golden_cases import FILTERS, SEARCHES, STORED, results_of


@pytest.mark.parametrize("case", FILTERS + SEARCHES, ids=lambda case: case.__name__)
def test_a_feature_gives_its_stored_result(case):
    """Another processor may round differently, and a search magnifies that by its differences."""
    tolerance = 1e-3 if case in SEARCHES else 1e-6
    stored = np.load(STORED)
    for name, values in results_of(case).items():
        size = np.nanmax(np.abs(stored[name]))
        atol = 0 if case in SEARCHES else tolerance * size
        np.testing.assert_allclose(values, stored[name], tolerance, atol, err_msg=name)
