import numpy as np
import pandas as pd
import pytest
import xarray as xr

from enkbs import EnkbsWarning, InputError, Model, read_observations
from enkbs.io.tables import delimited

MODEL = Model.from_equations({"T_E": "h_W", "h_W": "0", "θ": "0"}, 1, time_unit="day")
CLEAN = "time,T_E,h_W\n0,0.5,-1.25\n1,1.5,1234.5\n2,,3\n"
STATE = [[0.5, -1.25], [1.5, 1234.5], [np.nan, 3]]


@pytest.fixture
def read(tmp_path):
    def from_content(content, model=MODEL, **options):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_observations(path, model, **options)

    return from_content


def assert_clean(record):
    assert record["variable"].values.tolist() == ["T_E", "h_W"]
    np.testing.assert_array_equal(record["time"], [0, 1, 2])
    np.testing.assert_array_equal(record["state"], STATE)


def dated(*dates):
    return "date,T_E\n" + "".join(f'"{date}",{i}\n' for i, date in enumerate(dates))


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page": CLEAN.replace("T_E", "T_E (°C)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted decimal commas": 'time,T_E,h_W\n0,"0,5","-1,25"\n1,"1,5","1 234,5"\n2,,3\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "whitespace": "# time  T_E h_W\n 0   0.5  -1.25\n1\t1.5 1.2345D+03\n2 NaN 3\n",
    "title": "T_E and h_W over time\n# T_E, in degrees\n\n" + CLEAN,
    "units row": CLEAN.replace("h_W\n", "h_W\nd,degC,m\n"),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n") + "# the end",
    "headers": CLEAN.replace("time,T_E,h_W", " TIME , t_e,H W "),
    "extras": 'id,time,note,h_W,T_E\n7,0,"a, b\nc",-1.25,0.5\n8,1,é,1234.5,1.5\n9,2,,3,NA\n',
    "descending": "t,T_E,h_W\n2,n/a,3\n1,1.5,1234.5\n0,0.5,−1.25\n",
    "hours": "time (h),T_E,h_W\n0,0.5,-1.25\n24,1.5,1234.5\n48,,3\n",
    "y, m, d": "year,month,day,T_E,h_W\n1999,12,31,0.5,-1.25\n2000,1,1,1.5,1234.5\n2000,1,2,,3\n",
    "empty column": "time,T_E,h_W,θ\n0,0.5,-1.25,\n1,1.5,1234.5,\n2,,3,\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form, read):
    assert_clean(read(FORMS[form]))


def test_a_name_decides_the_code_page(read):
    assert read("time,θ\n0,1\n1,2\n".encode("cp1253"))["variable"].values.tolist() == ["θ"]


def test_case_tells_variables_apart_where_it_must(read):
    record = read("t,T,s,S\n0,1,2,3\n5,1,2,3\n", Model.from_equations(dict.fromkeys("SsT", "0"), 1))
    assert record["state"].values[0].tolist() == [3, 2, 1]
    assert record["time"].values.tolist() == [0, 5]


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y",
     "%d-%b-%Y", "%d-%b-%y", "%B %d, %Y", "%d %b %Y", "%Y-%m-%dT00:00:00Z",
     "%Y-%m-%d 02:00+02:00", "%m/%d/%Y 12:00:00 AM"],
)  # fmt: skip
def test_dates_in_common_spellings(spelling, read):
    dates = pd.to_datetime(["1999-12-11", "1999-12-13", "2000-01-02"])
    record = read(dated(*dates.strftime(spelling)))
    assert record["time"].values.tolist() == [0, 2, 22]
    assert (record["date"].values == dates).all()


@pytest.mark.parametrize(
    "dates",
    [
        ("2000-01", "2000-02", "2000-04"),
        ("Jan 2000", "Feb 2000", "Apr 2000"),
        ("2000-01-31", "2000-02-29", "2000-04-30"),
    ],
)
def test_monthly_data_step_by_whole_months(dates, read):
    model = Model.from_equations({"T_E": "0"}, 1, time_unit="Months")
    assert read(dated(*dates), model)["time"].values.tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (dated("01/01/2000", "01/02/2000"), "line 3.*day or the month first.*`date_order`"),
        (dated("13/01/2000", "01/14/2000"), "line 3.*month first, but line 2"),
        (dated("2000-01-01", "2000-02-30"), "line 3.*not a date"),
        (dated("2000-01-01", ""), "line 3.*not a date"),
        (dated("12/31/67", "12/31/68", "12/31/69"), "century"),
        (dated(36526, 36527), "line 2.*number, not a date"),
        ("time,T_E\n0,1\n\n1,2\n0,3\n", "line 5: a duplicate of the time on line 2"),
        ("time,T_E\n0,1\n1,oops\n", "line 3, column 'T_E': 'oops'"),
        ("time,T_E\n0,oops\n1,1\n2,1\n", "line 2, column 'T_E': 'oops'"),
        ("time,T_E\n0,1\n#DIV/0!,2\n2,3\n", "line 3, column 'time'"),
        ("time,T_E\n0,1\n1,inf\n", "line 3.*not finite"),
        ("time,T_E\n0,1\n,2\n", "line 3.*not a time"),
        ("time,T_E\n0,1,5\n1,2,5\n", "line 2: 3 fields"),
        ("time T_E h_W\n0 1 2\n1 2\n", "line 3: 2 fields"),
        ('time,T_E\n0,"1,234"\n1,"2,345"\n', "line 2.*`decimal`"),
        ('time,T_E,note\n0,1,a\n1,2,"open\n2,3,b\n3,4,c\n', "line 3.*quote"),
        ("time,T_E,T_E\n0,1,2\n1,1,2\n", "2 columns for T_E"),
        ("step,T_E\n0,1\n1,2\n", "`time_column`"),
        ("0,1\n1,2\n", "no header"),
        ("", "empty"),
        ("time,T_E\n", "no rows"),
        (b"PK\x03\x04....", "spreadsheet"),
        (b"\x89HDF\r\n\x1a\n", "damaged"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(content, cause, read):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_options_settle_what_is_unclear(read):
    assert read(dated("01/01/2000", "01/02/2000"), date_order="dmy")["time"][1] == 31
    assert read('time,T_E\n0,"1,234"\n1,2\n', decimal=".")["state"][0] == 1234
    assert read('time,T_E\n0,"1,234"\n1,2\n', decimal=",")["state"][0] == 1.234
    assert read("step,T_E\n0,1\n4,2\n", time_column="step")["time"][1] == 4
    assert read("time,T_E\n0,1\n1,-7\n2,x\n", missing=["-7", "x"])["state"].isnull().sum() == 2


def test_dates_need_a_time_unit(read):
    with pytest.raises(InputError, match="time_unit"):
        read(dated("2000-01-01", "2000-01-02"), Model.from_equations({"T_E": "0"}, 1))


def test_a_customary_fill_value_is_missing_only_far_from_the_data(read):
    with pytest.warns(EnkbsWarning, match="line 4.*fill value"):
        assert_clean(read(CLEAN.replace(",,", ",-999,")))
    assert read("time,T_E\n0,-900\n1,-999\n2,-1100\n")["state"].notnull().all()
    assert read("time,T_E\n0,101\n1,99\n2,102\n")["state"].notnull().all()


def test_a_large_file_is_refused_at_once(read, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read(CLEAN)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000", periods=3),
        pd.date_range("2000", periods=3, tz="Asia/Tokyo"),
        pd.period_range("2000", periods=3, freq="D"),
        pd.Index([0.0, 1, 2]),
        pd.to_timedelta([0, 1, 2], "D"),
    ],
)
def test_data_frames(index):
    frame = pd.DataFrame(STATE, index, ["T_E", "h_W"])
    assert_clean(read_observations(frame, MODEL))
    assert_clean(read_observations(frame.convert_dtypes().reset_index(names="time"), MODEL))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_netcdf_with_cf_times_and_fill_values(kind, calendar, tmp_path):
    state, path = np.array(STATE)[:, None], tmp_path / "data.nc"
    time = "TIME", [24, 48, 72], {"units": "hours since 2000-02-27", "calendar": calendar}
    dataset = xr.Dataset(
        {"t_e": (("TIME", "depth"), state[..., 0]), "h_W": ("TIME", state[:, 0, 1])}, {"TIME": time}
    )
    dataset.to_netcdf(path, format=kind, encoding={"t_e": {"_FillValue": -5.0}})
    assert_clean(read_observations(path, MODEL))
    assert_clean(read_observations(xr.load_dataset(path), MODEL))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        read_observations(path, MODEL)


def test_a_gridded_variable_is_refused():
    with pytest.raises(InputError, match=r"T_E has the dimensions \(time, lat\)"):
        read_observations(xr.Dataset({"T_E": (("time", "lat"), np.ones((3, 2)))}), MODEL)


@pytest.mark.parametrize("dimensions", [(), ("time",), ("obs",), ("lat", "obs")])
def test_a_dataset_of_one_row(dimensions):
    model = Model.from_equations({"u": "-u"}, {"u": 1})
    values = np.full((1,) * len(dimensions), 2.0)
    time = dimensions[-1:], np.full((1,) * len(dimensions[-1:]), 5.0)
    record = read_observations(xr.Dataset({"u": (dimensions, values), "time": time}), model)
    assert record["time"].values.tolist() == [5.0]
    assert record["state"].values.tolist() == [[2.0]]
