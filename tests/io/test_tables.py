"""Records as agencies, loggers and spreadsheets write them."""

import zipfile

import netCDF4
import numpy as np
import openpyxl
import pytest
import xarray as xr

import enkbs
from enkbs import EnkbsWarning, InputError, Model

nan = np.nan


def level(*columns, unit=None, **more):
    measurements = {name: {"value": "c", "error": 0.3} for name in columns or ["conc"]}
    return Model.from_equations({"c": 0}, 1, None, None, unit, measurements=measurements, **more)


@pytest.fixture
def read(tmp_path):
    def record(text, model=None, **options):
        (tmp_path / "obs.txt").write_text(text)
        return enkbs.read_observations(tmp_path / "obs.txt", model or level(), **options)

    return record


def column(cells, name="conc"):
    return f"time,{name}\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells))


def same(record, values):
    np.testing.assert_allclose(record["state"].values.squeeze(), values, rtol=1e-6)


@pytest.mark.parametrize(
    ("cells", "kept"),
    [
        ([1.1, 1.3, "99.00", 1.2], [1.1, 1.3, nan, 1.2]),
        ([99, 99, 1.2, 99], [nan, nan, 1.2, nan]),
        ([5, 99, 355, 999, 999, 999], [5, 99, 355, nan, nan, nan]),
        ([7600, 9999, 7700], [7600, nan, 7700]),
        ([3, 99.9, 4, -999], [3, nan, 4, nan]),
    ],
)
def test_nines_far_from_the_data_are_missing(cells, kept, read):
    with pytest.warns(EnkbsWarning, match="fill value for missing"):
        same(read(column(cells)), kept)


@pytest.mark.parametrize(
    "cells", [[100.1, 100.2, 99, 100.1], [1013, 999.9, 1014], [20, 99, 99, 99, 97], [2, 30, 60, 99]]
)
def test_nines_among_their_like_are_data(cells, read):
    same(read(column(cells)), cells)


def test_nines_that_may_be_either_stay_and_are_named(read):
    with pytest.warns(EnkbsWarning, match="'99' is read as data"):
        same(read(column([3, 10, 40, 99])), [3, 10, 40, 99])
    with pytest.warns(EnkbsWarning, match="'99' is read as data"):
        same(read(column([0, 99, 0], "dose"), level(inputs={"dose": "hold"})), [0, 99, 0])
    same(read(column([1, 99, 1]), missing="NaN"), [1, 99, 1])


def test_flags_give_one_warning_and_markers_none(read):
    with pytest.warns(EnkbsWarning, match=r"line 3.*4 value\(s\) do \(\*, E, #, P\)") as caught:
        same(read(column([5, "4.4*", "4.1 E", "4#", "3 (P)"])), [5, 4.4, 4.1, 4, 3])
    assert len(caught) == 1
    same(read(column([5, "MM", "***", "---", "M", 4])), [5, nan, nan, nan, nan, 4])


@pytest.mark.parametrize("cell", ["5k", "12.5 S", "4.1E", "5 mg", "ND", "T"])
def test_a_letter_that_may_change_a_value_is_refused(cell, read):
    with pytest.raises(InputError, match="line 3"):
        read(column([5, cell, 4]))


def test_a_remark_may_follow_a_row_but_a_stray_value_may_not(read):
    with pytest.warns(EnkbsWarning, match=r"from line 3, end in a remark \(Provisional\)"):
        same(read("time conc\n0 5\n1 4 Provisional\n"), [5, 4])
    for row in ("1 4 7 Provisional", "1 4 kg"):
        with pytest.raises(InputError, match="line 3"):
            read(f"time conc\n0 5\n{row}\n")
    with pytest.raises(InputError, match="line 3"):
        read("time,conc,note\n0,5,\n1,4,4,estimated\n")


def test_a_short_row_of_units_goes_by_place(read):
    record = read("site  time  conc\n       min  mg/l\n   1    60     5\n", level(unit="hour"))
    assert record["time"].values.tolist() == [1]


@pytest.mark.parametrize("header", ["Date Time, GMT-04:00", "Date Time GMT-04:00", "Time, UTC-4"])
def test_a_loggers_header_has_its_zone(header, read):
    rows = "1,06/21/16 12:00:00 PM,26.2\n2,06/21/16 01:00:00 PM,25.9\n"
    record = read(f'"#","{header}","Temp, °C (LGR S/N: 1)"\n{rows}', level("Temp", unit="hour"))
    same(record, [26.2, 25.9])
    assert record["date"].values[0] == np.datetime64("2016-06-21T16:00")


@pytest.mark.parametrize("text", ["0;5,0\n1;4,4\n", "# note\n0 5\n1 4.4\n", "a,b\n0,5\n1,4.4\n"])
def test_a_header_can_be_given(text, read):
    same(read(text, header="time,conc"), [5, 4.4])
    with pytest.raises(InputError, match="does not have the 4 fields"):
        read(text, header="time,a,b,conc")


@pytest.mark.parametrize(
    ("dates", "unit"),
    [("1/22/20,1/23/20,1/24/20", "day"), ("1999,2000,2001", "year")],
)
def test_dates_may_run_across(dates, unit, read):
    text, model = f"site,{dates}\nA,5,4.4,4.1\nB,6,5.2,\n", level(unit=unit)
    record = read(text, model, where={"site": "B"}, variable="conc")
    same(record, [6, 5.2, nan])
    assert np.diff(record["time"]).tolist() == [1, 1]
    same(read(text.replace("A,", "conc,"), model), [5, 4.4, 4.1])
    with pytest.raises(InputError, match="holds with `variable`"):
        read(text, model)


def test_the_buoy_and_the_station(shared):
    public = shared / "data/public"
    with pytest.warns(EnkbsWarning, match="fill value for missing"):
        buoy = enkbs.read_observations(public / "ndbc_46097.txt", level("WVHT", "GST", unit="hour"))
    heights = np.loadtxt(public / "ndbc_46097.txt", usecols=8)
    same(buoy, np.where(heights == 99, nan, heights))
    assert buoy.attrs["empty"] == "GST"
    with pytest.warns(EnkbsWarning, match="flag|remark"):
        oxford = enkbs.read_observations(public / "oxforddata.txt", level("sun", unit="month"))
    assert oxford["time"].values.tolist() == list(range(165 * 12 + 1))
    same(oxford.isel(time=[0, -5, -1]), [nan, 127.8, 58.5])


def workbook(path, **cells):
    book = openpyxl.Workbook()
    for row in [["time", "conc"], [0, 5], [1, '=IF(1,"",2)'], [2, 4]]:
        book.active.append(row)
    for name, value in cells.items():
        book.active[name] = value
    book.save(path)
    return path


def test_a_formula_that_gave_no_text_is_empty_and_one_never_calculated_is_not(tmp_path):
    unsaved = workbook(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="=IF"):
        enkbs.read_observations(unsaved, level())
    with zipfile.ZipFile(unsaved) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():  # as Excel saves it
            new.writestr(name, old.read(name).replace(b'<c r="B3">', b'<c r="B3" t="str">'))
    same(enkbs.read_observations(tmp_path / "b.xlsx", level()), [5, nan, 4])


def test_a_far_cell_is_named(tmp_path):
    with pytest.raises(InputError, match="as far as XFD5000"):
        enkbs.read_observations(workbook(tmp_path / "a.xlsx", XFD5000="x"), level())


def netcdf(path, kind, raw, time=(), **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", len(raw))
        file.createVariable("time", "f8", "time")[:] = range(len(raw))
        file["time"].setncatts(dict(time))
        file.createVariable("conc", kind, "time")[:] = np.array(raw, kind)
        file["conc"].setncatts(attributes)
    return path


@pytest.mark.parametrize(
    ("kind", "raw", "attributes", "values"),
    [
        ("i1", [1, -56, -2], {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [1, 200, nan]),
        ("i2", [10, 30, 31], {"scale_factor": 0.1, "valid_max": np.int16(30)}, [1, 3, nan]),
        ("i2", [10, 30, 31], {"scale_factor": 0.1, "valid_range": [0.0, 3.0]}, [1, 3, nan]),
        ("i2", [10, -32767, 30], {"scale_factor": 0.1}, [1, nan, 3]),
        ("f4", [0.1, 0.3, 0.4], {"valid_range": [0.1, 0.3]}, [0.1, 0.3, nan]),
    ],
)
def test_a_file_and_its_dataset_have_the_same_valid_values(kind, raw, attributes, values, tmp_path):
    path = netcdf(tmp_path / "a.nc", kind, raw, **attributes)
    for source in (path, xr.load_dataset(path), xr.load_dataset(path, mask_and_scale=False)):
        same(enkbs.read_observations(source, level()), values)


@pytest.mark.parametrize(
    ("unit", "calendar", "hours"), [("months", "360_day", 720), ("years", "noleap", 8760)]
)
def test_months_and_years_are_those_of_the_calendar(unit, calendar, hours, tmp_path):
    time = {"units": f"{unit} since 2000-01-01", "calendar": calendar}
    path = netcdf(tmp_path / "a.nc", "f8", [1, 2, 3], time)
    for source in (path, xr.load_dataset(path, decode_times=unit == "months")):
        record = enkbs.read_observations(source, level(unit="hour"))
        np.testing.assert_allclose(record["time"], [0, hours, 2 * hours])


@pytest.mark.parametrize(
    ("wanted", "values"),
    [("01", [0, 1]), ("1", [2, 3]), ("7", [4, 5]), ("12345678901234567891", [8, 9])],
)
def test_labels_that_are_equal_as_numbers_stay_apart(wanted, values, tmp_path):
    labels = ["01", "01", "1", "1.0", "007", "007"]
    labels += 2 * ["12345678901234567890"] + 2 * ["12345678901234567891"]
    rows = [f"{label},{k % 2},{k}" for k, label in enumerate(labels)]
    (tmp_path / "long.csv").write_text("\n".join(["station,time,u", *rows]))
    record = enkbs.read_observations(tmp_path / "long.csv", "dyad", where={"station": wanted})
    assert record["state"].sel(variable="u").values.tolist() == values
