"""What each job of a study is given. A job reruns exactly when its spec changes."""

from functools import cache
from pathlib import Path
from typing import Any

from enkbs.base.digest import PACKAGE, file_digest
from enkbs.base.option_texts import count_or_file
from enkbs.base.settings import Reading, Strict, listed
from enkbs.base.user_code import model_files
from enkbs.pipeline.code_digest import code_digest
from enkbs.pipeline.studies.config import Step, takes
from enkbs.pipeline.studies.runs import Run

BUILT_IN_NAMES = "lorenz96", "dyad", "lorenz84", "linear"  # spelt out, to keep Numba unloaded
# The module of `enkbs.api` and the function that each step calls. A job imports only that module.
STEP_FUNCTIONS = {
    "smooth": ("estimation", "smooth"),
    "causality": ("influence", "causal_influence"),
    "fit": ("fitting", "fit"),
    "discover": ("discovery", "discover"),
    "graph": ("graphs", "causal_graph"),
    "verify": ("verification", "verify"),
}
_MODEL_KEYS = "model", "against"
_FILE_KEYS = *_MODEL_KEYS, "observations", "inputs", "resume", "withhold"


class SimulationSpec(Strict):
    model: str
    parameters: dict[str, Any]
    options: dict[str, Any]  # keywords of `simulate`
    digests: list[str]  # of the user's files, since a file that replaces another may be older


class StepSpec(Strict):
    step: Step
    model: str | None
    parameters: dict[str, Any]
    observations: list[str] | None
    simulation: str | None  # the stem of the file that stands in for the observations
    learnt_in: Step | None  # the earlier step whose model is used
    options: dict[str, Any]  # keywords of the step's public function
    digests: list[str]  # as for a simulation
    code: str  # a digest of what the step's function can run


def simulation(run: Run) -> SimulationSpec:
    options = dict(run.options["simulate"])
    truth = options.pop("model")
    return SimulationSpec(
        model=truth or run.options["model"],
        parameters={} if truth else run.options["parameters"],
        options=options,
        digests=_digests(files(run, None)),
    )


def step(run: Run, name: Step) -> StepSpec:
    return StepSpec(
        step=name,
        model=run.options["model"],
        parameters=run.options["parameters"],
        observations=run.options["observations"],
        simulation=run.simulation(),
        learnt_in=run.learnt_before(name),
        options=_step_options(run, name),
        digests=_digests(files(run, name)),
        code=code_digest(PACKAGE / "api" / f"{STEP_FUNCTIONS[name][0]}.py"),
    )


def _step_options(run: Run, name: Step) -> dict[str, Any]:
    options = {
        key: value
        for key, value in run.options.items()
        if value is not None and (key in Reading.model_fields or takes(name, key, value))
    }
    if "withhold" in options:
        options["withhold"] = count_or_file(options["withhold"])
    return options


def files(run: Run, name: Step | None) -> dict[str, str]:
    """Return the user's files that a step, or else the simulation, reads, each with its key."""
    options = run.options
    if name:
        given = {key: options[key] for key in ("model", "observations")} | _step_options(run, name)
    else:
        given = options["simulate"] | {"model": options["simulate"]["model"] or options["model"]}
    return {
        file: key if name or not options["simulate"][key] else f"simulate.{key}"
        for key in _FILE_KEYS
        for one in listed(given.get(key))
        if isinstance(one, str)
        for file in (_files_of_model(one) if key in _MODEL_KEYS else [one])
    }


def all_files(run: Run) -> dict[str, str]:
    jobs = [*run.steps, *([None] if run.simulation() else [])]
    return {file: key for name in jobs for file, key in files(run, name).items()}


def inputs(run: Run, name: Step | None) -> list[str]:
    """Return a job's files, but for those in whose names Snakemake would see a placeholder."""
    return [file for file in files(run, name) if set(file).isdisjoint("{}<")]


@cache
def _files_of_model(model: str) -> list[str]:
    return [] if model in BUILT_IN_NAMES else list(map(str, model_files(model)))


def _digests(named: dict[str, str]) -> list[str]:
    return [_digest(path, path.stat().st_ctime_ns) for path in map(Path, named) if path.is_file()]


@cache
def _digest(path: Path, changed: int) -> str:
    """The time of the last change is part of the key, because another rule may rewrite the file."""
    return file_digest(path)
