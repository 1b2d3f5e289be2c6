"""Times as agencies, loggers and climate models write them."""

import io

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from enkbs import EnkbsWarning, InputError, Model, load_model, read_observations
from enkbs.io.tables import delimited


def model(unit):
    return Model.from_equations({"q": "x", "x": "0"}, 1, time_unit=unit)


@pytest.fixture
def read(tmp_path):
    def from_text(text, unit="second", **options):
        (tmp_path / "data.txt").write_text(text)
        return read_observations(tmp_path / "data.txt", model(unit), **options)

    return from_text


def table(header, *times):
    return f"{header},q\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times))


HOUR, DAY = 3600, 86400


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("time (msec)", 1e-3), ("Time [MS]", 1e-3), ("time (us)", 1e-6), ("time (µs)", 1e-6),
     ("time (mins)", 60), ("time（min）", 60),
     ("time_ms", 1e-3), ("t_s", 1), ("time/hrs", HOUR), ("time in days", DAY),
     ("elapsed_min", 60), ("minutes", 60), ("time (kyr)", 1e3 * 365.2425 * DAY), ("time (a.u.)", 1),
     ("time,q\nms,W/m2\n#", 1e-3), ("time,q\n# min, V\n#", 60), ("time,q\n[h],[1/s]\n#", HOUR)],
)  # fmt: skip
def test_a_unit_wherever_it_stands(header, seconds, read):
    np.testing.assert_allclose(read(table(header, 0, 2, 4))["time"], np.array([0, 2, 4]) * seconds)


@pytest.mark.parametrize(
    ("header", "times", "first", "step"),
    [
        (
            "time",
            ["2025-03-30 01:45 UTC+01:00", "2025-03-30 03:00 UTC+02:00"],
            "2025-03-30 00:45",
            900,
        ),
        ("time", ["2025-03-30 01:45 GMT+1", "2025-03-30 03:00 GMT+2"], "2025-03-30 00:45", 900),
        ("time", ["9 Mar 2025 1:45 AM EST", "9 Mar 2025 3:00 AM EDT"], "2025-03-09 06:45", 900),
        ("time", ["2025-01-01T00:00-0330", "2025-01-01T03:45Z"], "2025-01-01 03:30", 900),
        (
            "time",
            ["2025-03-30 01:45 Europe/Paris", "2025-03-30 03:00 Europe/Paris"],
            "2025-03-30 00:45",
            900,
        ),
        (
            "datetime,tz_cd",
            ["2025-11-02 01:30,EDT", "2025-11-02 01:00,EST"],
            "2025-11-02 05:30",
            1800,
        ),
        (
            "date,time,utc_offset",
            ["2025-01-01,12:00,5.5", "2025-01-01,12:00,5"],
            "2025-01-01 06:30",
            1800,
        ),
        ("time (UTC-5)", ["2025-01-01 00:00", "2025-01-01 24:00"], "2025-01-01 05:00", DAY),
        ("date (dd/mm/yyyy)", ["01/02/2024", "02/02/2024"], "2024-02-01", DAY),
        ("date,hour", ["2020-01-01,22", "2020-01-01,23"], "2020-01-01 22:00", HOUR),
        (
            "date,time",
            ["2020-01-01,0030", "2020-01-01,0100", "2020-01-01,0130"],
            "2020-01-01 00:30",
            1800,
        ),
        ("date,min,hr", ["2020-01-01,5,70", "2020-01-02,3,80"], "2020-01-01", DAY),
        ("YY,MM,DD,hh,mm", ["2020,02,29,23,50", "2020,03,01,00,00"], "2020-02-29 23:50", 600),
        (
            "year,month,day,hour,minute,second",
            ["2020,1,1,0,0,50", "2020,1,1,0,1,0"],
            "2020-01-01 00:00:50",
            10,
        ),
        (
            "year,month,day,time",
            ["2020,1,1,11:30 PM", "2020,1,2,12:00 AM"],
            "2020-01-01 23:30",
            1800,
        ),
        ("YR,MON", ["2001,12", "2002,1"], "2001-12-01", 31 * DAY),
        ("Year,Month", ["2020,Jan", "2020,February"], "2020-01-01", 31 * DAY),
        ("year,doy", ["2020,366", "2021,1"], "2020-12-31", DAY),
        ("year,week", ["2020,53", "2021,1"], "2020-12-28", 7 * DAY),
        ("year,quarter", ["2020,Q4", "2021,Q1"], "2020-10-01", 92 * DAY),
        ("month", [200112, 200201], "2001-12-01", 31 * DAY),
        ("time", [200112, 200201], "2001-12-01", 31 * DAY),
        ("TIMESTAMP_START", [202001010030, 202001010100], "2020-01-01 00:30", 1800),
        ("time", [2020010123, 2020010124], "2020-01-01 23:00", HOUR),
        ("time (day as %Y%m%d.%f)", [20200131.75, 20200201.25], "2020-01-31 18:00", DAY / 2),
        ("timestamp", [1750000000, 1750003600], "2025-06-15 15:06:40", HOUR),
        ("time", [1750000000000, 1750000000500], "2025-06-15 15:06:40", 0.5),
    ],
)
def test_dates_in_any_usual_form(header, times, first, step, read):
    record = read(table(header, *times), "minute")
    assert record["date"].values[0] == pd.Timestamp(first)
    np.testing.assert_allclose(np.diff(record["time"]) * 60, step)
    assert record["state"].values[:, 0].tolist() == list(range(len(times)))


@pytest.mark.parametrize(
    ("header", "times", "seconds"),
    [
        ("time", ["23:59:59", "00:00:01"], 2),
        ("time", ["10:00", "10:30"], 1800),
        ("time (mm:ss)", ["10:00", "10:30"], 30),
        ("day,hour", ["1,23", "2,1"], 2 * HOUR),
        ("time", [200100, 200113], 13),
    ],
)
def test_times_that_are_no_dates(header, times, seconds, read):
    record = read(table(header, *times))
    assert "date" not in record.coords
    assert np.diff(record["time"]) == pytest.approx([seconds])


HOURLY = [f"2020-01-01 {hour:02}:00" for hour in range(8)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("time (ticks)", 0, 1), "'ticks' is not a unit of time.*`time_in`"),
        (table("time (m)", 0, 1), "'m' is not a unit"),
        (table("time_fs2", 0, 1), "'fs2' is not a unit"),
        (table("time,q\nframes,V\n#", 0, 1), "'frames' is not a unit"),
        (table("date (ship's)", "2020-01-01", "2020-01-02"), "not a time zone or a format"),
        (table("time", "2020-01-01 10:00 IST", "2020-01-01 11:00 IST"), "line 2.*'IST'.*ambiguous"),
        (table("time", "2020-01-01 10:00 UTC", "2020-01-01 11:00"), "line 3.*has no zone"),
        (table("time", "1 Jan 2020 10:00", "1 Jan 2020 11:00 XYZ"), "line 3.*'XYZ'"),
        (table("time,tz", "2020-01-01 10:00,EST", "2020-01-01 11:00,?"), "line 3, column 'tz'"),
        (
            table("time (Europe/Paris)", "2025-03-30 01:30", "2025-03-30 02:30"),
            "line 3.*clocks change",
        ),
        (table("date,hour", "2020-01-01 01:00,1", "2020-01-01 02:00,3"), "line 3.*not the hour"),
        (table("year,month,day", "2021,2,28", "2021,2,29"), "line 3, column 'day'"),
        (table("year,month", "2021,12", "2021,13"), "line 3.*from 1 to 12"),
        ("time,name,value\n0,q,1\n1,Q,2\n2,q,3\n", "line 3.*spelt 'q'"),
        ("time,name,value\n0,q.,1\n1,q,2\n2,q,3\n", "line 2.*spelt 'q'"),
        (table("month,day", "1,1", "1,2"), "do not make a date"),
        (table("date", 200112, 200113), "line 3.*not a date"),
        (table("time", "10:00", "11:00", "10:30"), "line 4.*goes back"),
        *(
            (
                table("time", *HOURLY[:row], HOURLY[row].replace("2020", year), *HOURLY[row + 1 :]),
                f"line {row + 2}.*far from",
            )
            for row, year in ((0, "2002"), (1, "0202"), (4, "2021"), (7, "2200"))
        ),
    ],
)
def test_what_is_not_understood_is_named(text, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_options_say_what_a_time_is_in(read):
    assert read(table("time (ticks)", 0, 5), time_in="ms")["time"][1] == 0.005
    assert (
        read(table("time", 1750000000, 1750000001), "hour", time_in="model")["time"][0]
        == 1750000000
    )
    indian = read(
        table("time", "2020-01-01 10:00 IST", "2020-01-01 11:00 IST"), time_zone="Asia/Kolkata"
    )
    assert indian["date"].values[0] == pd.Timestamp("2020-01-01 04:30")


@pytest.mark.parametrize(
    ("calendar", "days"), [("360_day", 360), ("noleap", 365), ("366_day", 366)]
)
def test_a_year_is_the_calendars_own(calendar, days):
    time = (
        "time",
        np.arange(35 * days + 1),
        {"units": "days since 1980-01-01", "calendar": calendar},
    )
    dataset = xr.Dataset({"q": ("time", np.ones(35 * days + 1))}, {"time": time})
    assert read_observations(dataset, model("year"))["time"][-1] == pytest.approx(35)


def test_what_netcdf4_masks_is_missing_at_one_place_of_a_grid(tmp_path):
    with netCDF4.Dataset(tmp_path / "grid.nc", "w") as file:
        for name, values in {"time": [0, 1, 2, 3], "lon": [0, 120, 240]}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].units = "hrs"
        packed = file.createVariable("flow", "i2", ("time", "lon"))
        packed.scale_factor = 0.5
        packed[:3] = np.arange(9).reshape(3, 3)  # the last row keeps the default fill
        ranged = file.createVariable("x", "f4", "time")
        ranged.valid_range = [0, 10]
        ranged[:] = [1, 11, 2, 3]
    options = {"columns": {"q": "flow"}, "where": {"lon": -110}}
    record = read_observations(tmp_path / "grid.nc", model("minute"), **options)
    np.testing.assert_array_equal(record["state"].T, [[2, 5, 8, np.nan], [1, np.nan, 2, 3]])
    assert record["time"][1] == 60
    opened = read_observations(
        xr.load_dataset(tmp_path / "grid.nc"), model("minute"), where={"lon": 0}
    )
    assert opened["state"].isnull().sum() == 1
    with pytest.raises(InputError, match="time is never 9"):
        read_observations(tmp_path / "grid.nc", model("minute"), where={"time": 9})


def test_a_station_by_its_name():
    dataset = xr.Dataset(
        {"q": (("station", "time"), [[1, 2], [3, 4]]), "name": ("station", ["Aswan", "Cairo"])},
        {"time": [0, 1]},
    )
    assert read_observations(dataset, model(None), where={"name": "Cairo"})[
        "state"
    ].values.ravel().tolist() == [3, 4]


MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
LAYOUTS = {
    "long": ("time,variable,value\n0,q,1\n0,wind,9\n1,q,2\n2,q,3\n", {}),
    "long, one site": (
        "site,time,name,value\nA,0,Q,7\nB,0,Q,1\nB,1,Q,2\nB,2,Q,3\n",
        {"where": {"site": "B"}},
    ),
    "R": ('"time" "q"\n"1" 0 1\n"2" 1 2\n"3" 2 3\n', {}),
    "R as CSV": ('"","time","q"\n"1",0,1\n"2",1,2\n"3",2,3\n', {}),
    "USGS": (
        "# a\nsite\ttime\t01_60\n5s\t20d\t14n\nX\t0\t1\nX\t1\t2\nX\t2\t3\n",
        {"columns": {"q": "01_60"}},
    ),
    "another's name": ("time,q,flow\n0,7,1\n1,7,2\n2,7,3\n", {"columns": {"q": "flow"}}),
    "years": ("2001 2001\n2001 1 2 3" + " -9.9" * 9 + "\n -9.9\n A note\n", {"variable": "q"}),
    "years with a header": (
        f"Year,{MONTHS},Annual\n2001,1,2,3" + "," * 10 + "2\n",
        {"variable": "q"},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_other_layouts(name, read):
    record = read(LAYOUTS[name][0], "month", **LAYOUTS[name][1]).dropna("time")
    assert record["state"].sel(variable="q").to_series().to_dict() == {0: 1, 1: 2, 2: 3}


def test_a_layout_that_needs_a_word_asks_for_it(read):
    for name, option in {
        "years": "`variable`",
        "USGS": "`columns=",
        "long, one site": "`where`",
    }.items():
        with pytest.raises(InputError, match=option):
            read(LAYOUTS[name][0])


def test_a_workbook(tmp_path):
    frame = pd.DataFrame({"date": pd.date_range("2020", periods=3), "q": [1.234, None, 3]})
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["a note"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="raw", startrow=2, index=False)
    xr.testing.assert_equal(*(read_observations(source, model("day")) for source in (path, frame)))
    with pd.ExcelWriter(path, mode="a") as book:
        frame.assign(q=[1, "=1+1", 3]).to_excel(book, sheet_name="fixed", index=False)
    with pytest.raises(InputError, match=r"raw, fixed\. Choose one with `sheet`"):
        read_observations(path, model("day"))
    with pytest.raises(InputError, match=r"sheet 'fixed', line 3.*=1\+1"):
        read_observations(path, model("day"), sheet="fixed")


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("{},", None),
        ("{},N/A", None),
        ("{},oops", "line 15002"),
        ("{},1,2", "line 15002"),
        ("", None),
    ],
)
def test_a_long_file_reads_in_bulk_as_it_does_cell_by_cell(dated, row, cause, read, monkeypatch):
    time = pd.date_range("2020", periods=20_000, freq="min") if dated else np.arange(20_000) / 7
    text = io.StringIO()
    pd.DataFrame({"time": time, "q": np.random.default_rng(0).random(20_000)}).to_csv(
        text, index=False
    )
    lines = text.getvalue().split("\n")
    lines[15_001] = row.format(lines[15_001].split(",")[0])
    if cause:
        with pytest.raises(InputError, match=cause):
            read("\n".join(lines))
        return
    bulk = read("\n".join(lines))
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 10**9)
    xr.testing.assert_identical(bulk, read("\n".join(lines)))


STEPS = {
    "time_units": {
        "micro": 2e-6,
        "mins": 120,
        "msec": 2e-3,
        "suffix": 2e-3,
        "unit_row": 2e-3,
        "unit_row_digit": 2e-3,
    },
    "time_zones": {"autumn": 0.5, "utc_plus": 0.25, "zone_column": 0.25},
    "unix_time": {"time": 1, "timestamp": 1},
    "split_dates": {"month_name": 1, "yr_mon": 1, "yyyymm": 1}
    | {
        name: seconds / 2629746
        for name, seconds in {
            "clock": 1,
            "date_hour": HOUR,
            "fluxnet": 1800,
            "seconds": 10,
            "year_doy": DAY,
        }.items()
    },
}


@pytest.mark.parametrize(
    ("folder", "name"), [(folder, name) for folder in STEPS for name in STEPS[folder]]
)
def test_the_shared_times(folder, name, shared):
    at = shared / "cases/files" / folder
    record = read_observations(at / f"{name}.csv", load_model(at / "model.yaml"))
    np.testing.assert_allclose(np.diff(record["time"]), [STEPS[folder][name]] * 3)
    assert record["state"].values.ravel().tolist() == [1.0, 1.4, 1.1, 1.6]


def test_the_shared_layouts_and_public_files(shared):
    def values(name, unit="day", **options):
        return read_observations(shared / name, model(unit), **options)["state"].values.ravel()

    for name in ("gauge.rdb", "r_table.txt", "long.csv"):
        assert values(f"cases/files/layouts/{name}").tolist() == [1.0, 1.4, 1.1]
    assert values("cases/files/layouts/year_by_month.txt", variable="q")[[0, 12, 23]].tolist() == [
        2,
        1.37,
        -0.8,
    ]
    assert values("cases/files/layouts/runs.csv", where={"run": 2}).tolist() == [0.3, 0.5]
    with pytest.warns(EnkbsWarning, match="fill value"):
        assert np.isnan(values("cases/files/fill_values/obs.csv")).tolist() == [0, 0, 1, 0, 0]
    gauge = values("data/public/RDB1Example.txt", columns={"q": "01_00060_00003"})
    assert (len(gauge), gauge[0], gauge[-1]) == (31, 191, 365)
    index = values("data/public/ERSST.V5_nino3.txt", "month", variable="q")
    assert (len(index), index[0], index[-3], np.isnan(index).sum()) == (151 * 12, -1.35, -1, 2)
