import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT

import enkbs

EXAMPLES = ROOT / "examples"


def test_the_columns_and_both_formats(run):
    run("simulate dyad --duration 2 --dt 0.01 --seed 1 -o path.csv --plot path.svg")
    run("simulate dyad --duration 2 --dt 0.01 --seed 1 -o path.nc")
    assert list(pd.read_csv("path.csv")) == ["time", "u", "v"]
    summary = run(
        "smooth dyad path.csv --observe u --members 20 --seed 2 -o out.csv --plot out.pdf"
    )
    assert all(
        word in summary
        for word in ("Innovation check", "spread", "coverage", "crps", "Rank histogram")
    )
    run("smooth dyad path.nc --observe u --members 20 --seed 2 -o out.nc")
    table = pd.read_csv("out.csv")
    assert list(table) == [
        "time",
        "v_filter_mean",
        "v_filter_std",
        "v_smoother_mean",
        "v_smoother_std",
    ]
    np.testing.assert_allclose(
        table["v_smoother_std"], xr.load_dataset("out.nc")["smoother_std"][:, 0]
    )
    assert "noise floor" in run("causality dyad path.nc --observe u -o cause.csv")
    assert list(pd.read_csv("cause.csv")) == ["time", "aci", "cir"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-o path.csv", "would overwrite path.csv"),
        ("-o link.csv", "would overwrite path.csv"),
        ("-o out.txt", "must end in"),
        ("-o out.csv --plot out.gif", "must end in"),
        ("-o out.csv --observe v --method exact", "equation of v is not linear in the hidden u"),
        ("-o out.csv --observe u --scheme paper --inflation 50", "diverged"),
        ("-o out.csv --observe u --seed -1", "seed"),
        ("-o path.csv/out.csv --observe u", "Cannot write"),
    ],
)
def test_a_failure_leaves_everything_as_it_was(arguments, cause, run, tmp_path):
    run("simulate dyad --duration 2 --dt 0.01 -o path.csv")
    (tmp_path / "link.csv").symlink_to("path.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cause in run(f"smooth dyad path.csv {arguments}", fails=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_enso_on_the_measured_record_with_a_forecast(run):
    source = EXAMPLES / "enso_monthly.csv"
    summary = run(
        f"smooth {EXAMPLES}/enso.yaml {source} --observe T_E --forecast 12 "
        "-o out.csv --plot out.png"
    )
    assert "Used 480 values; 0 were missing" in summary
    assert "From 2020-01-01 on, this is a forecast" in summary
    assert summary.endswith("Wrote out.csv and out.png\n")
    ours, measured = (
        pd.read_csv(path, index_col=0, parse_dates=True).loc["2000":]
        for path in ("out.csv", source)
    )
    assert ours.index[-12:].equals(pd.date_range("2020-01-01", periods=12, freq="MS"))
    assert ours["T_E_smoother_std"][-13:].is_monotonic_increasing
    correlation = ours.filter(like="h_W").corrwith(measured["h_W"])
    assert correlation["h_W_smoother_mean"] >= 0.85
    assert correlation["h_W_smoother_mean"] > correlation["h_W_filter_mean"]


def test_a_dose_from_its_simulation_to_its_estimate(run, tmp_path):
    model = EXAMPLES / "infusion.yaml"
    run(
        f"simulate {model} --inputs {EXAMPLES}/infusion_drip.csv --duration 24 --dt 2 "
        "--substeps 500 -o assays.csv --plot assays.png"
    )
    assert list(pd.read_csv("assays.csv")) == ["time", "gut", "blood", "drip", "assay"]
    summary = run(
        f"smooth {model} assays.csv --observe assay --every '30 minutes' --filter-only -o out.csv "
        "--plot out.png"
    )
    assert "Used 13 values; 0 were missing" in summary
    table = pd.read_csv("out.csv")
    assert table["time"].tolist() == [k / 2 for k in range(49)]
    assert [name for name in table if "smoother" in name] == []


def test_a_fit_and_a_forecast_from_it(run):
    data = EXAMPLES / "lynx_hare.csv"
    printed = run(f"fit {EXAMPLES}/lynx_hare.yaml {data} -o fit.csv --plot fit.png")
    assert all(word in printed for word in ("0.540", "0.055", "0.432 to 0.648", "AIC 261.85"))
    assert printed.endswith("Wrote fit.yaml, fit.csv and fit.png\n")
    assert ",".join(pd.read_csv("fit.csv")) == "parameter,estimate,std_error,lower,upper"
    run(f"fit fit.yaml {data} -o again.nc")
    assert {"covariance", "path"} <= set(enkbs.read_artifact("again.nc"))
    run(f"smooth fit.yaml {data} --forecast 10 --parameter-uncertainty -o ahead.csv")
    spread = pd.read_csv("ahead.csv")["hare_smoother_std"]
    assert 0 < spread[:10].mean() < spread[-10:].mean()


def test_the_predator_drives_the_prey(run):
    run(f"simulate {EXAMPLES}/predator_prey.yaml --duration 30 --dt 0.02 -o path.csv")
    run(
        f"causality {EXAMPLES}/predator_prey.yaml path.csv "
        "--observe prey --backward -o out.nc --plot out.png"
    )
    result = xr.load_dataset("out.nc")
    assert result["aci"].mean() > 5 * result["aci_noise_floor"]
    assert 0 < result["backward_cir"].mean() < 5


def test_two_hidden_drivers_are_discovered(run):
    run(f"simulate {EXAMPLES}/two_drivers.yaml --duration 500 --dt 0.01 -o path.nc")
    printed = run(
        f"discover {EXAMPLES}/two_drivers_guess.yaml path.nc --observe p,q "
        "--iterations 100 --members 30 -o found.csv --plot out.png"
    )
    assert "da/dt = " in printed
    found = pd.read_csv("found.csv").set_index(["equation", "term"])["coefficient"]
    true = {
        "pp": -1,
        "pa": 2,
        "qq": -0.5,
        "qb": 2,
        "qp*q": -1,
        "aa": -0.5,
        "ab": 1.5,
        "ap": -1,
        "ba": -1.5,
        "bb": -0.5,
    }
    assert {"".join(key): value for key, value in found[found != 0].items()} == pytest.approx(
        true, abs=0.4
    )
    run("smooth found.yaml path.nc --observe p,q --thin 10 -o out.nc")
    assert enkbs.scores(xr.load_dataset("out.nc"))["correlation"].min() > 0.8
