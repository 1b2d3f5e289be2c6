"""An initial ensemble with labels is read by them."""

import numpy as np
import pytest
import xarray as xr

from enkbs import InputError, Model

GRID = {"lat": {"from": -10, "step": 10, "size": 3}, "lon": {"from": 0, "step": 5, "size": 3}}
MODEL = Model.from_equations({"u": 0, "v": 0}, 0, grid=GRID)
VALUES = np.random.default_rng(0).random((2, 3, 3, 3))
ENSEMBLE = xr.DataArray(
    VALUES,
    {"variable": ["u", "v"], "lat": [-10, 0, 10], "lon": [0, 5, 10]},
    ["variable", "lat", "lon", "member"],
)


@pytest.mark.parametrize(
    "given",
    [
        ENSEMBLE.sortby("lat", ascending=False),
        ENSEMBLE.isel(lon=[2, 0, 1], variable=[1, 0]),
        ENSEMBLE.transpose("member", "lon", "lat", "variable"),
        ENSEMBLE.rename(member="number").transpose("number", ...),
        ENSEMBLE.reindex(lat=[20, 10, 0, -10]),
    ],
)
def test_its_order_does_not_matter(given):
    np.testing.assert_array_equal(
        MODEL.with_initial(given).initial_joint.members, VALUES.reshape(18, 3)
    )


def test_one_field_needs_no_dimension_for_the_variable():
    model = Model.from_equations({"u": 0}, 0, grid=GRID)
    given = ENSEMBLE.sel(variable="u", drop=True).sortby("lat", ascending=False)
    np.testing.assert_array_equal(
        model.with_initial(given).initial_joint.members, VALUES[0].reshape(9, 3)
    )


def test_without_a_grid_the_members_may_come_first():
    given = xr.DataArray([[1, 2], [3, 5]], dims=["member", "row"])
    model = Model.from_equations({"u": 0, "v": 0}, 0, initial=given)
    np.testing.assert_array_equal(model.initial_mean, [2, 3.5])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (ENSEMBLE.assign_coords(lat=[30, 40, 50]), "its lat runs from 30 to 50 in 3 points"),
        (ENSEMBLE.rename(lat="north"), "It lacks lat"),
        (ENSEMBLE.rename(lat="y", lon="x"), "the grid's axes are lat, lon"),
    ],
)
def test_other_coordinates_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        MODEL.with_initial(given)
