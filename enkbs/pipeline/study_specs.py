"""What each job of a study is given. A job reruns exactly when its spec changes."""

from functools import cache
from pathlib import Path
from typing import Any

from enkbs.base.digest import PACKAGE, file_digest
from enkbs.base.settings import Reading, Settings, Strict
from enkbs.pipeline.code_digest import code_digest
from enkbs.pipeline.config import Simulation, Step, Study, spell

# The module of `enkbs.api` and the function that each step calls. A job imports only that module.
STEP_FUNCTIONS = {
    "smooth": ("estimation", "smooth"),
    "causality": ("influence", "causal_influence"),
    "fit": ("fitting", "fit"),
    "discover": ("discovery", "discover"),
    "graph": ("graphs", "causal_graph"),
}
_STEP_KEYS = {
    "smooth": {"thin", "forecast", "every", "parameter_uncertainty", "filter_only", "lag", "check"},
    "causality": {"thin", "every", "causes", "effects", "backward"},
    "fit": {"iterations", "check"},
    "discover": {"iterations"},
    "graph": {"level", "season", "trend"},
}
_NOT_FOR_FIT = "method", "scheme", "inflation", "inflation_rate"


class Sources(Strict):
    """The user's files also count by content, since a file that replaces another may be older."""

    model: str | None
    observations: list[str] | None
    digests: list[str]


class SimulationSpec(Strict):
    sources: Sources
    simulate: Simulation


class StepSpec(Strict):
    sources: Sources
    step: Step
    code: str  # a digest of what the step's function can run
    reading: Reading
    run_column: str | None
    options: dict[str, Any]  # keywords of the step's public function


def cells(study: Study) -> dict[str, dict[str, Any]]:
    """Return each combination of a study's settings, by the name of its folder."""
    return {
        ",".join(f"{key}={spell(value)}" for key, value in settings.items()) or "default": settings
        for settings in study.combinations()
    }


def simulation(study: Study) -> SimulationSpec:
    assert study.simulate
    return SimulationSpec(sources=_sources(study), simulate=study.simulate)


def step(study: Study, name: Step, cell: str) -> StepSpec:
    options = study.model_dump(include={"observe", *_STEP_KEYS[name]}) | cells(study)[cell]
    unused = set(_NOT_FOR_FIT if name == "fit" else ())
    if options.get("method") == "particles":
        unused.discard("method")
    unused |= set(Settings.model_fields) if name == "graph" else set()
    return StepSpec(
        sources=_sources(study),
        step=name,
        code=code_digest(PACKAGE / "api" / f"{STEP_FUNCTIONS[name][0]}.py"),
        reading=Reading(**study.model_dump(include=set(Reading.model_fields))),
        run_column=study.run_column,
        options={
            key: options[key] for key in options if options[key] is not None and key not in unused
        },
    )


def inputs(study: Study) -> list[str]:
    """Return the study's files, but for those whose names Snakemake would take for wildcards."""
    return [file for file in _files(study) if not {"{", "}"} & set(file)]


def _files(study: Study) -> list[str]:
    return [file for files in study.files().values() for file in files]


def _sources(study: Study) -> Sources:
    paths = [path for path in map(Path, _files(study)) if path.is_file()]
    digests = [_digest(path, path.stat().st_ctime_ns) for path in paths]
    return Sources(model=study.model, observations=study.observations, digests=digests)


@cache
def _digest(path: Path, changed: int) -> str:
    """The time of the last change is part of the key, because another rule may rewrite the file."""
    return file_digest(path)
