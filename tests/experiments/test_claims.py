"""The verdicts on the paper's claims, from runs whose outcome is known."""

import numpy as np
import pandas as pd
import pytest

from enkbs.experiments import claims, extended_tables

NAN = np.nan
SOUND = [(0.7, 0.6), (0.7, 0.6)]


def ring(label, errors_by_members):
    """Each size has (filter RMSE, smoother RMSE) by seed. Up to 20 members cannot smooth alone."""
    rows = [
        (label, members, seed, *pair, label == "unlocalized" and members <= 20, 4.0)
        for members, errors in errors_by_members.items()
        for seed, pair in enumerate(errors)
    ]
    names = "label members seed filter_rmse smoother_rmse smoother_refused truth_std"
    return pd.DataFrame(rows, columns=names.split())


@pytest.mark.parametrize(
    ("at_5", "at_10", "verdict"),
    [
        (SOUND, SOUND, "supported"),
        ([(0.7, 0.6), (0.7, NAN)], SOUND, "partly supported"),
        ([(0.7, 0.6), (0.7, 3.0)], SOUND, "partly supported"),  # finite, but lost
        ([(0.7, 3.0), (0.7, 1e9)], [(NAN, NAN), (0.7, 0.6)], "not supported"),
    ],
)
def test_stable_means_on_track(at_5, at_10, verdict):
    runs = ring("localized", {4: [(NAN, NAN)] * 2, 5: at_5, 10: at_10})
    assert [found[2] for found in claims.stability(runs)] == ["not tested", "not tested", verdict]


def test_a_smoother_that_never_ran_has_not_diverged():
    runs = ring("unlocalized", {17: [(0.9, NAN)] * 2, 31: [(NAN, NAN), (0.7, 0.6)], 40: SOUND})
    _, (_, evidence, verdict), _ = claims.stability(runs)
    assert "m = 17: too few to run; m = 31: 1/1 (0.60), and no filter to smooth on 1;" in evidence
    assert verdict == "partly supported"
    assert claims.summary(runs, "members")["smoother_ran"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("slopes", "verdict"),
    [([-0.5, -0.41], "supported"), ([-0.5, -0.39], "partly supported"), ([0], "not supported")],
)
def test_one_bar_for_convergence(slopes, verdict):
    members = np.array([10, 100, 1000])
    errors = pd.DataFrame({slope: members ** float(slope) for slope in slopes}, members)
    assert claims.converging(errors)[1] == verdict


def test_tuning_counts_a_divergence_against_its_cell():
    runs = ring("paper", {10: [(0.7, 0.5), (0.7, 0.6), (NAN, NAN)]}).assign(radius=3, inflation=1)
    (cell,) = extended_tables.tuning(runs).itertuples()
    assert (cell.smoother_median, cell.smoother_median_of_all) == (0.55, 0.6)
