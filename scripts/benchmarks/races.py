"""The cases that go through the public functions, noise and checks included."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from cases import PAPER, ROOT, Case
from peer import Peer, Scores, rmse

import enkbs
from enkbs.paper import constructed, twins


def _measured(path: xr.Dataset) -> pd.DataFrame:
    """The measurements alone, so that no time goes into scoring."""
    return pd.DataFrame(path["measurements"].to_pandas()).reset_index()


def _smoothing(model: enkbs.Model, path: xr.Dataset, **options: Any) -> Any:
    record = _measured(path)

    def run() -> Scores:
        result = enkbs.smooth(model, record, **options)
        return {
            f"{stage}_rmse": rmse(result[f"{stage}_mean"], path["state"].values)
            for stage in ("filter", "smoother")
        }

    return run


def dynamax() -> Case:
    rows = 50_000
    dt = 0.02
    model = constructed.lorenz63(noise=1).with_measurements({"x": {"error": 1}})
    model = model.with_initial({name: {"std": 1} for name in model.variables})
    path = enkbs.simulate(model, (rows - 1) * dt, dt, 1, substeps=400)
    peer = Peer(
        ROOT / ".venv-peers/bin/python",
        "peer_dynamax.py",
        dt=dt,
        start=model.initial_mean,
        values=path["measurements"].values,
        truth=path["state"].values,
    )
    return Case(_smoothing(model, path, members=8), peer, 0.01, 15, rows)


def dapper() -> Case:
    """Both have 24 members, and multiply the anomalies by 1.02."""
    twin = PAPER.extended.twins.lorenz96
    model, path = twins.set_up("lorenz96", twin, 1)
    peer = Peer(
        ROOT / ".venv-dapper/bin/python",
        "peer_dapper.py",
        start=model.initial_mean,
        std=twin.initial_std,
        values=path["measurements"].values,
        truth=path["state"].values,
    )
    return Case(_smoothing(model, path, members=24, inflation=1.02**2), peer, 0, 3, twin.steps)


def csv() -> Case:
    rows = 10**6
    folder = tempfile.TemporaryDirectory()
    values = np.random.default_rng(1).standard_normal((rows, 2)).round(6)
    table = pd.DataFrame({"t": np.arange(rows) / 100, "u": values[:, 0], "v": values[:, 1]})
    table.to_csv(Path(folder.name) / "record.csv", index=False)

    def ours() -> Any:
        return enkbs.read_observations(Path(folder.name) / "record.csv", "dyad")["state"].values

    def baseline() -> Any:
        return pd.read_csv(Path(folder.name) / "record.csv")[["u", "v"]].to_numpy()

    return Case(ours, baseline, 0, 7, rows)
