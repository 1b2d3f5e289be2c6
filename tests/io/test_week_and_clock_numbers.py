"""Times that pass for plain numbers or plain dates: weeks, counts that wrap, HHMM and YYYY.MM."""

from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from enkbs import EnkbsWarning, InputError, Model, read_observations


def model(unit):
    measurements = {"y": {"value": "x", "error": 1}}
    return Model.from_equations({"x": "-x"}, 1, time_unit=unit, measurements=measurements)


@pytest.fixture
def read(tmp_path):
    """Read a table whose values count its rows, so that a change of order shows."""

    def from_times(header, times, unit, **options):
        rows = "".join(f"{time},{row}\n" for row, time in enumerate(times))
        (tmp_path / "obs.csv").write_text(f"{header},y\n{rows}")
        return read_observations(tmp_path / "obs.csv", model(unit), **options)

    return from_times


def assert_in_order(record, steps):
    np.testing.assert_allclose(np.diff(record["time"]), steps)
    assert record["state"].values.ravel().tolist() == list(range(record.sizes["time"]))


@pytest.mark.parametrize(
    ("header", "times", "first"),
    [
        ("YEAR,WEEK", ["2014,52", "2014,53", "2015,1"], "2014-12-21"),  # only MMWR has this week
        ("year,week", ["2015,52", "2015,53", "2016,1"], "2015-12-21"),  # only ISO has this one
        ("MMWR Year,MMWR Week", ["2015,52", "2016,1"], "2015-12-27"),
        ("week", [202052, 202053, 202101], "2020-12-21"),
        ("week", ["202 052", "202 053", "202 101"], "2020-12-21"),
        ("week", [202001, 202002, 202003], "2019-12-30"),
        ("week", ["2020-01", "2020-02"], "2019-12-30"),
        ("epiweek", [201452, 201453, 201501], "2014-12-21"),
        ("time", [201951, 201952, 202001], "2019-12-16"),
        ("date", ["2020-W53", "2021-W01"], "2020-12-28"),
    ],
)
def test_week_numbers_are_consecutive_weeks(header, times, first, read):
    record = read(header, times, "day")
    assert_in_order(record, 7)
    assert record["date"].values[0] == pd.Timestamp(first)


def test_iso_weeks_agree_with_the_standard_library(read):
    mondays = pd.date_range("1995-01-02", "2035-01-01", freq="7D")
    times = [f"{week.year},{week.week}" for week in map(date.isocalendar, mondays)]
    np.testing.assert_array_equal(read("year,week", times, "week")["date"], mondays)


def test_a_week_53_that_only_iso_has_is_not_skipped_silently(read):
    times = ["2015,51", "2015,52", "2016,1"]
    with pytest.warns(EnkbsWarning, match="gap at week 53 of 2015.*mmwr_week"):
        assert_in_order(read("year,week", times, "week"), [1, 2])
    assert_in_order(read("year,week", times, "week", time_in="mmwr_week"), 1)
    assert_in_order(read("year,week", times, "week", time_in="iso_week"), [1, 2])


QUARTER_HOURS = ["0930", "0945", "1000", "1015"]


@pytest.mark.parametrize(
    ("header", "times", "unit", "steps"),
    [
        ("doy", [364, 365, 1, 2], "day", 1),
        ("doy", [365, 366, 1, 2], "day", 1),
        ("doy", [353, 360, 1, 8], "day", 7),
        ("day", [29, 30, 1, 2], "day", 1),
        ("hour", [22, 23, 0, 1], "hour", 1),
        ("hour", [12, 18, 0, 6, 12, 18, 0], "hour", 6),
        ("time (h)", [22.5, 23.5, 0.5], "minute", 60),
        ("week", [51, 52, 1, 2], "week", 1),
        ("month", [11, 12, 1, 2], "month", 1),
        ("doy,hour", ["364,12", "365,0", "365,12", "1,0"], "hour", 12),
        ("doy,hhmm", ["5,2300", "5,2330", "6,0"], "minute", 30),
        ("time", QUARTER_HOURS, "minute", 15),
        ("time", ["2330", "2345", "0000"], "minute", 15),
        ("hour", QUARTER_HOURS, "minute", 15),
        ("hhmm", [930, 945, 1000], "minute", 15),
        ("time (HHMM)", [930, 945, 1000], "minute", 15),
        ("date,time", ["2020-01-01,0900", "2020-01-02,1030"], "hour", 25.5),
        ("date", ["2020.10", "2020.11", "2020.12", "2021.01"], "month", 1),
        ("time", ["2020.07", "2020.10", "2021.01"], "month", 3),
        ("date", ["2020.9", "2020.10", "2020.11", "2020.12", "2021.1"], "month", 1),
    ],
)
def test_a_clear_clock_gives_even_rows(header, times, unit, steps, read):
    assert_in_order(read(header, times, unit), steps)


def test_a_count_that_wraps_may_have_its_newest_row_first(read):
    record = read("hour", [1, 0, 23, 22], "hour")
    assert record["time"].values.tolist() == [22, 23, 24, 25]
    assert record["state"].values.ravel().tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("header", "times", "unit", "time_in", "steps"),
    [
        ("hour", [20, 21, 3, 4], "hour", "hour_of_day", [1, 6, 1]),
        ("hour", [0, 8, 16, 0, 8, 16], "hour", "hour_of_day", 8),
        ("doy", [340, 350, 3, 30], "day", "day_of_year", [10, 18, 27]),
    ],
)
def test_a_doubtful_wrap_is_named_with_its_option(header, times, unit, time_in, steps, read):
    with pytest.warns(EnkbsWarning) as caught:
        read(header, times, unit)
    assert f"time_in='{time_in}'" in str(caught[0].message)
    assert_in_order(read(header, times, unit, time_in=time_in), steps)


@pytest.mark.parametrize(
    ("header", "times", "unit", "time_in", "steps"),
    [
        ("time", [930, 945, 1000, 1015], "minute", "hhmm", 15),
        ("time", [900 + 100 * (n // 60) + n % 60 for n in range(0, 140, 7)], "minute", "hhmm", 7),
        ("date", ["2020.01", "2020.02", "2020.03"], "month", "yyyy.mm", 1),
    ],
)
def test_a_doubtful_format_is_refused_with_its_option(header, times, unit, time_in, steps, read):
    with pytest.raises(InputError, match=f"time_in='{time_in}'"):
        read(header, times, unit)
    assert_in_order(read(header, times, unit, time_in=time_in), steps)
    plain = read(header, times, None, time_in="model")
    np.testing.assert_array_equal(plain["time"], np.array(times, float))


@pytest.mark.parametrize(
    ("header", "times", "time_in", "cause"),
    [
        ("year,week", ["2017,52", "2017,53"], None, "line 3.*a week that 2017 does not have"),
        ("week", [202052, 202054], None, "line 3.*not a year and a week"),
        ("time", [930, 975], "hhmm", "line 3.*not a clock time"),
        ("date", [2020.12, 2020.13], "yyyy.mm", "line 3.*not a month"),
        ("day", [20, 21, 5, 6], "day_of_month", "line 4.*cycle of unknown length"),
    ],
)
def test_an_impossible_time_is_named(header, times, time_in, cause, read):
    with pytest.raises(InputError, match=cause):
        read(header, times, "day", time_in=time_in)


@pytest.mark.parametrize(
    ("header", "times", "unit"),
    [
        ("time", [22, 23, 0, 1], "hour"),
        ("hour", np.random.default_rng(0).permutation(24), "hour"),
        ("hour", [22, 23, 24, 25], "hour"),
        ("hour", [23, 12, 0], "hour"),
        ("week", [2020.25, 2020.5, 2020.75, 2021], "week"),
        ("time", [900, 1000, 1100], "second"),
        ("time", [0, 10, 20, 30, 40, 50, 100, 150], "second"),
        ("time", [100, 150, 200, 250], "second"),
        ("time", [*range(100, 130), *range(200, 230)], "day"),
        ("time", ["0000", "0001", "0002"], "second"),
        ("time", [2020.01, 2020.02, 2020.03], "year"),
        ("date", (2020 + np.arange(1, 30) / 12).round(2), "year"),
        ("year", [2020.04, 2021.04, 2022.04], "year"),
        ("year", [2020.1, 2020.3, 2020.5, 2020.7, 2020.9, 2021.1], "year"),
    ],
)
def test_plain_numbers_stay_as_they_are(header, times, unit, read):
    np.testing.assert_array_equal(
        read(header, times, unit)["time"], np.sort(np.array(times, float))
    )


def test_sites_that_follow_each_other_are_not_taken_for_days():
    field = Model.from_equations({"u": "-u"}, 1, time_unit="hour", grid={"x": {"size": 2}})
    table = pd.DataFrame({"hour": [*range(3, 24), *range(24)], "x": [0] * 21 + [1] * 24, "u": 1})
    assert read_observations(table, field)["time"].values.tolist() == list(range(24))


def workbook(path, dates):
    book = openpyxl.Workbook()
    for row in [("date", "y"), *((cell, row) for row, cell in enumerate(dates))]:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("month", [1, 12])
@pytest.mark.parametrize(
    ("order", "first", "text"), [("dmy", "day", "{0}/{1}/2024"), ("mdy", "month", "{1}/{0}/2024")]
)
def test_date_cells_that_a_spreadsheet_swapped_are_named(month, order, first, text, tmp_path):
    cells = [datetime(2024, day, month) for day in range(1, 13)]
    path = workbook(tmp_path / "obs.xlsx", [*cells, text.format(13, month), text.format(14, month)])
    with pytest.raises(InputError, match=f"line 14.*{first}-first text.*date cells.*'{order}'"):
        read_observations(path, model("day"))
    with pytest.warns(EnkbsWarning, match="swapped back"):
        record = read_observations(path, model("day"), date_order=order)
    assert_in_order(record, 1)
    assert record["date"].values[0] == pd.Timestamp(2024, month, 1)


def test_true_date_cells_may_stand_beside_text(tmp_path):
    cells = [datetime(2024, 1, day) for day in range(1, 13)]
    path = workbook(tmp_path / "obs.xlsx", [*cells, "13/01/2024"])
    assert_in_order(read_observations(path, model("day")), 1)


@pytest.mark.parametrize(
    ("name", "rows", "step"),
    [
        ("weeks/obs.csv", 34, np.timedelta64(7, "D")),
        ("weeks/packed.csv", 34, np.timedelta64(7, "D")),
        ("clocks/day_of_year.csv", 62, 1),
        ("clocks/hour.csv", 13, 1 / 24),
        ("clocks/hhmm.csv", 20, 1 / 96),
        ("clocks/yyyymm.csv", 24, np.timedelta64(1, "M")),
    ],
)
def test_the_shared_cases(name, rows, step, shared):
    path = shared / "cases/layouts" / name
    record = read_observations(path, path.with_name("model.yaml"))
    assert record.sizes["time"] == rows
    np.testing.assert_array_equal(record["state"].values.ravel(), pd.read_csv(path)["y"])
    if isinstance(step, np.timedelta64):
        unit, _ = np.datetime_data(step.dtype)
        assert (np.diff(record["date"].values.astype(f"datetime64[{unit}]")) == step).all()
    else:
        np.testing.assert_allclose(np.diff(record["time"]), step)


def test_the_shared_workbook(shared):
    folder = shared / "cases/layouts/mixed_dates"
    with pytest.raises(InputError, match=r"day-first text.*date cells"):
        read_observations(folder / "obs.xlsx", folder / "model.yaml")


@pytest.mark.parametrize("day", ["of the week", "of the year"])
def test_a_day_beside_a_week(read, day):
    dates = pd.date_range("2021-03-05", periods=5)
    parts = dates.isocalendar()
    parts["day"] = parts["day"] if day == "of the week" else dates.day_of_year
    record = read("year,week,day", parts.to_csv(index=False, header=False).split(), "day")
    np.testing.assert_array_equal(record["date"], dates)


def test_a_day_that_is_not_in_its_week_is_refused(read):
    with pytest.raises(InputError, match="neither a day of the week"):
        read("year,week,day", ["2021,20,18", "2021,20,19"], "day")


@pytest.mark.parametrize("first", ["2024-12-16", "2020-12-18", "2021-12-19"])
def test_a_week_with_the_calendar_year_is_refused(read, first):
    dates = pd.date_range(first, periods=5, freq="7D")
    with pytest.raises(InputError, match=r"calendar year|a week that 2021 does not have"):
        read("year,week", [f"{date.year},{date.week}" for date in dates], "week")


def test_minutes_and_seconds_that_pass_the_hour_are_refused(read):
    with pytest.raises(InputError, match="goes back from beyond 24 hours"):
        read("time", ["59:58", "59:59", "00:00", "00:01"], "second")
