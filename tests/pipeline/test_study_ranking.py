"""The ranking of a study's models, on scores whose truth is known."""

import numpy as np
import pandas as pd
import pytest

from enkbs.io.tables.writing import as_text
from enkbs.pipeline.studies.ranking import Scored, rankings


def scored(model, station, crps, start=0):
    time = start + np.arange(len(crps), dtype=float)
    cases = {"column": "y", "lead": 1.0, "issued": time - 1, "time": time, "value": time - start}
    return Scored({"observations": station, "model": model}, pd.DataFrame(cases | {"crps": crps}))


def test_a_series_in_large_units_does_not_decide_alone():
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (6, 200))
    sizes = {("a", 1): 1000, ("b", 1): 1100, ("a", 2): 2, ("b", 2): 1, ("a", 3): 2, ("b", 3): 1}
    runs = [
        scored(model, station, size * one, start=5 * (model == "b"))
        for ((model, station), size), one in zip(sizes.items(), noise, strict=True)
    ]
    found = rankings(runs)
    best, other = found["ranking"].to_dict("records")
    assert (best["model"], other["verdict"], other["values"]) == ("b", "worse", 600)
    assert other["crps_ratio"] == pytest.approx((10 / 21 + 4 / 3) / (11 / 21 + 2 / 3), rel=0.01)
    assert found["ranking_by_record"]["model"].tolist() == ["a", "b", "b", "a", "b", "a"]


def test_equal_models_are_seldom_told_apart_even_if_the_stations_share_their_errors():
    generator, verdicts = np.random.default_rng(1), []
    for _ in range(100):
        shared = {model: generator.exponential(size=100) for model in "abc"}
        runs = [scored(m, station, shared[m]) for station in range(3) for m in shared]
        verdicts.append((rankings(runs)["ranking"]["verdict"] == "worse").any())
    assert np.mean(verdicts) <= 0.1  # the level, and two standard errors of this share


def test_a_record_on_which_a_model_failed_is_left_out_for_all():
    runs = [scored("a", 1, [1.0] * 50), scored("b", 1, [2.0] * 50), scored("a", 2, [9.0] * 50)]
    ranking = rankings([*runs, Scored({"observations": 2, "model": "b"}, None)])["ranking"]
    assert ranking[["crps_ratio", "records", "of_records"]].values.tolist() == [
        [1, 1, 2],
        [2, 1, 2],
    ]


def test_a_model_that_always_fails_leaves_the_others_ranked():
    runs = [scored("a", 1, [1.0] * 50), scored("b", 1, [2.0] * 50)]
    ranking = rankings([*runs, Scored({"observations": 1, "model": "c"}, None)])["ranking"]
    assert ranking["model"].tolist() == ["a", "b"]


def test_a_steady_but_negligible_difference_names_no_winner():
    crps = np.random.default_rng(0).exponential(size=200)
    ranking = rankings([scored("a", 1, crps), scored("b", 1, crps * (1 + 1e-8))])["ranking"]
    assert ranking["verdict"].tolist() == ["lowest CRPS", "as good"]


def test_text_cannot_become_a_formula():
    frame = as_text(pd.DataFrame({"a": ["=1+1", "@x", "-5", "-x", -2.0, "a=b"]}))
    assert frame["a"].tolist() == ["'=1+1", "'@x", "-5", "'-x", -2.0, "a=b"]
