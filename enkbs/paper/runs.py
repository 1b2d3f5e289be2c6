"""From a job's spec to the library's general objects."""

from typing import Any

import xarray as xr

from enkbs.assimilation.choice import choose
from enkbs.assimilation.estimator import Estimator
from enkbs.assimilation.problem import Problem
from enkbs.noise.ensemble import DrawOrder
from enkbs.noise.streams import Stream, open_stream
from enkbs.paper.truths import build_model
from enkbs.settings import Settings


def problem(spec: dict[str, Any], truth: xr.Dataset) -> Problem:
    """The hidden variables start at the truth, unless the spec gives a mean."""
    model = build_model(spec["model"])
    hidden = model.variables[::2] if spec["hidden"] == "odd" else (spec["hidden"],)
    first = dict(zip(model.variables, truth["state"].values[0], strict=True))
    model = model.with_initial({name: {"mean": first[name]} | spec["start"] for name in hidden})
    return Problem(model, truth, sorted(set(model.variables) - set(hidden)))


def draws(spec: dict[str, Any]) -> tuple[Settings, Stream, DrawOrder]:
    """The authors add the perturbation that the paper's equation subtracts, so W enters as −W."""
    replay = DrawOrder(spec.get("observed_apart", False), observed_sign=-1)
    order = replay if spec["generator"] == "matlab" else DrawOrder()
    return Settings(**spec["settings"]), open_stream(spec["seed"], spec["generator"]), order


def estimator(spec: dict[str, Any], truth: xr.Dataset, threads: int = 1) -> Estimator:
    return choose(problem(spec, truth), *draws(spec), threads)
