"""A zone, a week or a weekday that a file states is either used or named in a refusal."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from enkbs import InputError, Model, read_observations, write_artifact


def model(unit="day", **options):
    return Model.from_equations({"y": "-y"}, 1, time_unit=unit, **options)


@pytest.fixture
def dates(tmp_path):
    def from_rows(header, *rows, **options):
        (tmp_path / "obs.csv").write_text(f"{header},y\n" + "".join(f"{row},1\n" for row in rows))
        record = read_observations(tmp_path / "obs.csv", model(), **options)
        return np.datetime_as_string(record["date"].values, "m").tolist()

    return from_rows


@pytest.mark.parametrize(
    ("header", "row", "utc"),
    [
        ("time", "2024-07-01 10:00 +0200 CEST", "08:00"),
        ("time", "2024-07-01 10:00:00 -0400 EDT", "14:00"),
        ("time", "2024-07-01 10:00:00 +0400 +04", "06:00"),
        ("time", "2024-07-01 10:00:00 +0000 UTC", "10:00"),
        ("time", "2024-07-01 10:00 +0530 IST", "04:30"),
        ("time", "2024-07-01 10:00+02:00[Europe/Paris]", "08:00"),
        ("time", "2024-07-01T10:00Z[Europe/Paris]", "10:00"),
        ("time", "2024-07-01 10:00 (UTC+2)", "08:00"),
        ("time", "2024-07-01 10:00 (-04:00)", "14:00"),
        ("time", "'2024-07-01 10:00+02:00'", "08:00"),
        ("time", "20240701T1000-0400", "14:00"),
        ("time", "Mon Jul 01 2024 10:00:00 GMT+0200 (Central European Summer Time)", "08:00"),
        ("date,time", "2024-07-01,10:00 +0200 CEST", "08:00"),
        ("time (EST)", "1719828000", "10:00"),
        ("time (IST)", "1719828000", "10:00"),
        ("time,utc_offset", "1719828000,-4", "10:00"),
        ("year,month,day,hour (EDT)", "2024,7,1,10", "14:00"),
        ("year,month,day,hour (0-23)", "2024,7,1,10", "10:00"),
        ("year,month,day,hour (LST)", "2024,7,1,10", "10:00"),
        ("year,month,day,time (EDT)", "2024,7,1,10:00", "14:00"),
        ("date,hour (EDT)", "2024-07-01,10", "14:00"),
        ("date,time_edt", "2024-07-01,10:00", "14:00"),
        ("date (yyyy-mm-dd),time (EDT)", "2024-07-01,10:00", "14:00"),
        ("timeUTC+2", "2024-07-01 10:00", "08:00"),
        ("time_UTC-4", "2024-07-01 10:00", "14:00"),
        ("timeEDT", "2024-07-01 10:00", "14:00"),
        ("time,offset", "2024-07-01 10:00,-04:00", "14:00"),
        ("time,zone", "2024-07-01 10:00,Europe/Paris", "08:00"),
        ("time,offset", "2024-07-01 10:00,-4", "10:00"),
        ("time,zone", "2024-07-01 10:00,WEST", "10:00"),
        ("time (UTC),offset", "2024-07-01 10:00,-04:00", "10:00"),
    ],
)
def test_a_zone_is_applied_once(header, row, utc, dates):
    assert dates(header, row) == [f"2024-07-01T{utc}"]


@pytest.mark.parametrize("zone", ["IST", "BST", "CST", "HKT"])
@pytest.mark.parametrize(
    ("header", "row"), [("time", "2024-07-01 10:00"), ("year,month,day,hour", "2024,7,1,10")]
)
def test_an_unclear_zone_in_a_header_needs_the_option(header, row, zone, dates):
    with pytest.raises(InputError, match=f"'{zone}', which is unknown or ambiguous.*time_zone"):
        dates(f"{header} ({zone})", row)
    assert dates(f"{header} ({zone})", row, time_zone="Asia/Kolkata") == ["2024-07-01T04:30"]


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("week", ["2021-1", "2021-2"], ["2021-01-04", "2021-01-11"]),
        ("time (week)", ["2021-01", "2021-02"], ["2021-01-04", "2021-01-11"]),
        ("date", ["01/2021", "02/2021"], ["2021-01-01", "2021-02-01"]),
        ("week,day", ["2020-W52,6", "2020-W53,7"], ["2020-12-26", "2021-01-03"]),
        ("week,weekday", ["202053,7", "202101,1"], ["2021-01-03", "2021-01-04"]),
        ("date,day", ["2020-W52,0", "2020-W53,7"], ["2020-12-21", "2020-12-28"]),
        ("year,week,weekday", ["2024,1,5", "2024,2,1"], ["2024-01-05", "2024-01-08"]),
        ("year,week,weekday", ["2024,1,Mon", "2024,2,Mon"], ["2024-01-01", "2024-01-08"]),
        ("year,month,week,weekday", ["2024,1,1,5", "2024,2,5,4"], ["2024-01-01", "2024-02-01"]),
    ],
)
def test_a_week_and_its_day(header, rows, expected, dates):
    assert dates(header, *rows) == [f"{day}T00:00" for day in expected]


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("week", ["2020.53", "2021.01"], "may be a year and a week.*time_in='week'"),
        ("week,day", ["2020-W52,6", "2020-W52,0"], "line 3.*not a day of the week"),
        ("date", ["2020-W52-6", "2020-W52-7"], "has a day after its week"),
        ("week", ["01/2021", "02/2021"], "may be a year and a week.*2020-W53"),
        ("week", ["53.2020", "01.2021"], "may be a year and a week.*2020-W53"),
        ("year,week,weekday", ["2024,1,0", "2024,2,1"], "line 2.*from 1 to 7"),
        ("date (UTC),time (EDT)", ["2024-07-01,10:00"], "'EDT', but .* in 'UTC'"),
        ("time", ["2024-07-01 10:00 Central European Time"], "with a time and a zone as"),
        ("date,time (EDT)", ["45486,10:00"], "is a number, not a date"),
        ("time (ticks)", ["1719828000"], "'ticks' is not"),
    ],
)
def test_a_refusal_names_its_cause(header, rows, cause, dates):
    with pytest.raises(InputError, match=cause):
        dates(header, *rows)


@pytest.mark.parametrize("save", [xr.Dataset.to_netcdf, write_artifact])
@pytest.mark.parametrize("start", [None, "2024-02-20"])
def test_a_saved_record_keeps_its_dates(start, save, tmp_path):
    frame = pd.DataFrame({"time": pd.date_range("2024-03-01", periods=3), "y": [1.0, 2, 1]})
    save(read_observations(frame, model(start=start)), tmp_path / "record.nc")
    for reader in (model(start=start), model("hour", start=start)):
        saved = read_observations(tmp_path / "record.nc", reader)
        xr.testing.assert_equal(saved, read_observations(frame, reader))
