"""A record to be smoothed, with our call and a peer's. Each takes settings and gives its errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from cases import PAPER, ROOT
from peer import Peer, Scores, rmse

import enkbs
from enkbs.experiments import constructed, twins


class Contest(NamedTuple):
    ours: Callable[..., Scores]
    theirs: Peer
    times: int


def lorenz63() -> Contest:
    """Against dynamax."""
    rows = 50_000
    dt = 0.02
    model = constructed.lorenz63(noise=1).with_measurements({"x": {"error": 1}})
    model = model.with_initial({name: {"std": 1} for name in model.variables})
    path = enkbs.simulate(model, (rows - 1) * dt, dt, 1, substeps=400)
    peer = _peer(".venv-peers", "peer_dynamax.py", model, path, dt=dt)
    return Contest(_smoothing(model, _measured(path), path), peer, rows)


def lorenz96() -> Contest:
    """The field's benchmark, against DAPPER's smoother."""
    twin = PAPER.extended.twins.lorenz96
    model, path = twins.set_up("lorenz96", twin, 1)
    peer = _peer(".venv-dapper", "peer_dapper.py", model, path, std=twin.initial_std)
    return Contest(_smoothing(model, _measured(path), path), peer, twin.steps)


def long_ring() -> Contest:
    """The same on a grid of 1,000 points, against DAPPER's localized filter."""
    twin = PAPER.extended.twins.lorenz96
    size, steps = 1000, 500
    normals = np.random.default_rng(1).standard_normal((2, size))

    def ring(mean: Any, std: float) -> enkbs.Model:
        return enkbs.Model.from_equations(
            {"u": "(u[x+1] - u[x-2])*u[x-1] - u + 8"},
            0,
            initial={"u": {"mean": mean, "std": std}},
            measurements={"u": {"error": 1}},
            grid={"x": {"size": size, "ends": "periodic"}},
        )

    shaken = enkbs.simulate(ring(8 + normals[0], 0), twin.spin_up, twin.dt, substeps=twin.substeps)
    start = shaken["state"].values[-1, 0]
    path = enkbs.simulate(ring(start, 0), steps * twin.dt, twin.dt, 1, substeps=twin.substeps)
    model = ring(start + twin.initial_std * normals[1], twin.initial_std)
    peer = _peer(".venv-dapper", "peer_dapper.py", model, path, std=twin.initial_std)
    record = path["measurements"].squeeze(drop=True).to_dataset(name="u")
    return Contest(_smoothing(model, record, path), peer, steps)


def _measured(path: xr.Dataset) -> pd.DataFrame:
    """The measurements alone, so that no time goes into scoring."""
    return pd.DataFrame(path["measurements"].to_pandas()).reset_index()


def _by_time(values: xr.DataArray) -> Any:
    return values.values.reshape(values.sizes["time"], -1)


def _peer(environment: str, script: str, model: enkbs.Model, path: xr.Dataset, **more: Any) -> Peer:
    record = {"values": _by_time(path["measurements"]), "truth": _by_time(path["state"])}
    return Peer(
        ROOT / environment / "bin/python", script, start=model.initial_mean, **record, **more
    )


def _smoothing(model: enkbs.Model, record: Any, path: xr.Dataset) -> Callable[..., Scores]:
    def run(**options: Any) -> Scores:
        result = enkbs.smooth(model, record, **options)
        return {
            f"{stage}_rmse": rmse(_by_time(result[f"{stage}_mean"]), _by_time(path["state"]))
            for stage in ("filter", "smoother")
            if f"{stage}_mean" in result
        }

    return run
