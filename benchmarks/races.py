"""The cases that go through the public functions with our default options, checks included.

A peer has the quickest of the settings in `frontiers` that is as accurate, or else its best.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import contests
import numpy as np
import pandas as pd
from cases import PAPER, ROOT, Case
from peer import Peer

import enkbs
from enkbs.experiments import field_records, fields

SHARED = ROOT.parent / "shared/cases"
_PYTHON = ROOT / ".venv-peers/bin/python"
_EQUAL = 0.03  # a share of an RMSE
_SAME_END = 0.3  # in the logarithm of a rate
_SAME_OPTIMUM = 0.01  # in the log-likelihood


def dynamax() -> Case:
    ours, theirs, times = contests.lorenz63()
    return Case(ours, partial(theirs, smoother="extended"), _EQUAL, 15, times)


def dynamax_unchecked() -> Case:
    """Leave out the trial that asks whether particles would give another answer."""
    ours, theirs, times = contests.lorenz63()
    unchecked = partial(ours, check=False)
    return Case(unchecked, partial(theirs, smoother="extended"), _EQUAL, 15, times)


def dapper() -> Case:
    ours, theirs, times = contests.lorenz96()
    return Case(ours, partial(theirs, members=40, inflation=1.01, lag=40), _EQUAL, 2, times)


def letkf() -> Case:
    ours, theirs, times = contests.long_ring()
    tuned = partial(theirs, members=20, inflation=1.02, radius=10, batch=20)
    return Case(partial(ours, members=20, filter_only=True), tuned, _EQUAL, 2, times)


def stiff_fit() -> Case:
    """Each guess is off by a factor of two. Both sides find the profile intervals of the rates."""
    folder = SHARED / "models/stiff_kinetics"
    best = enkbs.load_model(folder / "model.yaml").parameters
    model = enkbs.load_model(folder / "guess.yaml")
    factors = zip(model.unknowns, [2, 2, 0.5, 2, 0.5, 0.5, 2, 0.5, 2], strict=True)
    model = model.with_parameters(**{name: best[name] * factor for name, factor in factors})
    record = pd.read_csv(folder / "obs.csv")
    peer = Peer(
        _PYTHON,
        "peer_lsoda.py",
        time=record["time"],
        values=record.drop(columns="time"),
        start=model.initial_mean,
        guess=model.values[:6],
        bounds=model.unknowns["kdeg"],
    )
    table, theirs = enkbs.fit(model, record).table, peer()
    for end in ("lower", "upper"):
        ratios = table[end].to_numpy()[:6] / [theirs[f"{end} {i}"] for i in range(6)]
        print(f"stiff_fit: our {end} ends over theirs are {ratios.round(2)}", flush=True)
        assert np.abs(np.log(ratios)).max() < _SAME_END
    return _fitting(model, record, peer, 3)


def linear_fit() -> Case:
    folder = SHARED / "fits/rough_guess"
    model, record = enkbs.load_model(folder / "model.yaml"), pd.read_csv(folder / "obs.csv")
    given = np.column_stack([model.values, list(model.unknowns.values())])
    given[:4] = np.log(given[:4])
    peer = Peer(
        _PYTHON,
        "peer_statsmodels.py",
        dt=record["time"].diff().mean(),
        inputs=record[["outside", "heater"]],
        values=record["sensor"],
        guess=given[:, 0],
        bounds=given[:, 1:],
    )
    return _fitting(model, record, peer, 7)


def _fitting(model: enkbs.Model, record: pd.DataFrame, peer: Peer, repeats: int) -> Case:
    def ours() -> float:
        return enkbs.fit(model, record).log_likelihood

    return Case(ours, lambda: peer()["log_likelihood"], _SAME_OPTIMUM, repeats)


def threads() -> Case:
    """Two against one, on the nonlinear plane of the extended experiments."""
    model, record = field_records.plane(PAPER.extended.plane, fields.EQUATIONS["reaction"], 1)

    def smoothed(count: int) -> Any:
        return enkbs.smooth(model, record, threads=count)["smoother_mean"].values

    return Case(partial(smoothed, 2), partial(smoothed, 1), 0, 4, record.sizes["time"])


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
