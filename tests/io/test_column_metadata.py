"""What a source says of its values: quality flags, units, standard names and pandas' types."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan

import enkbs
from enkbs import EnkbsWarning, InputError, Model
from enkbs.io.observations import read_records

MODEL = Model.from_equations({"x": "-x"}, 1, measurements={"x": {"error": 1}})
QARTOD = {
    "flag_values": [1, 2, 3, 4, 9],
    "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL MISSING",
}


def described(**attributes):
    return xr.Dataset({"x": ("time", [1.0, 2, 3], attributes)}, {"time": [0, 1, 2]})


def flagged(codes, attributes):
    dataset = described(ancillary_variables="x_error x_qc")
    return dataset.assign(x_qc=("time", codes, attributes), x_error=("time", [1.0, 1, 1]))


def values(source, model=MODEL):
    return enkbs.read_observations(source, model)["state"].sel(variable="x").values


@pytest.mark.parametrize(
    ("codes", "attributes"),
    [
        ([1, 4, 2], QARTOD),
        ([1, 4, nan], QARTOD),
        (["1", "4", "1"], {"flag_values": "1, 4", "flag_meanings": "good_data bad_data"}),
        ([0, 1, 0], {"flag_values": [0, 1], "flag_meanings": "no_error not_good"}),
        ([0, 3, 0], {"flag_masks": [1, 2], "flag_meanings": "low_battery outside_valid_range"}),
        (
            [4, 13, 5],
            {"flag_masks": [12, 12], "flag_values": [4, 12], "flag_meanings": "ok sensor_failure"},
        ),
    ],
)
def test_a_value_that_is_flagged_as_bad_is_missing(codes, attributes, tmp_path):
    flagged(codes, attributes).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(EnkbsWarning, match=r"x_qc flags 1 value\(s\) of x as .*read as missing"):
        np.testing.assert_array_equal(values(tmp_path / "a.nc"), [1, nan, 3])


def test_only_a_flag_that_matters_gives_a_warning():
    dataset = flagged([1, 2, 9], QARTOD)
    dataset["x"][2] = nan
    np.testing.assert_array_equal(values(dataset), [1, 2, nan])
    with pytest.warns(EnkbsWarning, match="as SUSPECT. They are used like the rest"):
        assert values(flagged([1, 3, 1], QARTOD)).tolist() == [1, 2, 3]
    with pytest.warns(EnkbsWarning, match="the flags in x_qc cannot be read"):
        values(flagged([1, 4, 1], QARTOD | {"flag_values": [1, 4]}))


def test_a_flag_of_a_position_holds_for_the_values_there():
    field = Model.from_equations({"x": "-x"}, 1, grid={"lat": {"size": 2}})
    lat = "time", [0, 70, 1], {"ancillary_variables": "position_qc"}
    dataset = described().assign(lat=lat, position_qc=("time", [1, 4, 1], QARTOD))
    with pytest.warns(EnkbsWarning, match="position_qc flags 1 value"):
        np.testing.assert_array_equal(values(dataset, field), [1, nan, 3])


@pytest.mark.parametrize("units", [("K", "degC"), ("°C", "K"), ("m s-1", "cm/s"), ("mg/L", "ug/L")])
def test_records_in_different_units_are_not_fitted_together(units):
    message = f"Record 1 gives x in '{units[0]}', but record 2 in '{units[1]}'"
    with pytest.raises(InputError, match=message):
        enkbs.fit(MODEL, [described(units=one) for one in units])
    tables = [pd.DataFrame({"time": [0, 1], f"temp ({one})": [1, 2]}) for one in units]
    with pytest.raises(InputError, match=message):
        enkbs.fit(MODEL, tables, columns={"x": "temp"})


def test_spellings_of_one_unit_agree():
    for units in (("degree_Celsius", "°C", "C", ""), ("m s-1", "m/s", "m.s^-1"), ("K", "kelvin")):
        read_records([described(units=one) for one in units], MODEL, None)
    with pytest.warns(EnkbsWarning, match="make sure that these are the same unit"):
        read_records([described(units=one) for one in ("psu", "1e-3")], MODEL, None)


def test_a_result_keeps_units_and_standard_names(tmp_path):
    dataset = described(units="K", standard_name="air_temperature")
    enkbs.write_artifact(enkbs.smooth(MODEL, dataset), tmp_path / "result.nc")
    result = enkbs.read_artifact(tmp_path / "result.nc")
    for name in ("observations", "filter_mean", "smoother_mean"):
        assert (result[name].units, result[name].standard_name) == ("K", "air_temperature")
    assert result["smoother_std"].standard_name == "air_temperature standard_error"


def test_columns_in_different_units_are_labelled_one_by_one():
    measurements = {"x": {"error": 1}, "rain": {"value": "2*v", "error": 1}}
    model = Model.from_equations({"x": "-x", "v": "-v"}, 1, measurements=measurements)
    dataset = described(units="K").assign(rain=("time", [1.0, 0, 2], {"units": "mm"}))
    result = enkbs.smooth(model, dataset)
    assert result["observed_units"].to_series().to_dict() == {"x": "K", "rain": "mm"}
    assert result["variable_units"].to_series().to_dict() == {"x": "K", "v": ""}
    assert "units" not in result["observations"].attrs | result["smoother_mean"].attrs


def test_the_brackets_of_a_header_are_a_label_but_no_cf_attribute():
    result = enkbs.smooth(MODEL, pd.DataFrame({"time": [0, 1], "x (north mast)": [1, 2]}))
    assert result["observed_units"].item() == "north mast"
    assert "units" not in result["observations"].attrs


@pytest.mark.parametrize(
    "column",
    [
        pd.array([True, None, False], "boolean"),
        pd.array([1, None, 0], "Int64"),
        pd.array([1, None, 0], "UInt8"),
        pd.array([1, None, 0], "Float32"),
        pd.array(["1", None, "0"], "string"),
        pd.Categorical([1, None, 0]),
        pd.Categorical([True, None, False]),
        pd.arrays.SparseArray([1, nan, 0]),
        np.array([True, None, False], object),
    ],
    ids=lambda column: str(column.dtype),
)
def test_pandas_types_read_as_plain_numbers(column):
    frame = pd.DataFrame({"time": pd.array([0, 1, 2], "Int64"), "x": column, "other": column})
    for source in (frame, frame.set_index("time").to_xarray()):
        np.testing.assert_array_equal(values(source), [1, nan, 0])
