"""Run one step of one run of a study."""

from job import Job, run

# isort: split
import json
from importlib import import_module
from pathlib import Path
from typing import Any

import xarray as xr

from enkbs.base.kinds import dataset_of
from enkbs.base.user_code import split_code
from enkbs.errors import InputError, warn
from enkbs.io.artifacts import read_artifact
from enkbs.io.model_files import load_fitted, load_model, save_fitted
from enkbs.io.tables.writing import table, write_csv
from enkbs.models.model import Model
from enkbs.pipeline.standby import offer_worker
from enkbs.pipeline.studies.config import JOINT_STEPS
from enkbs.pipeline.studies.failures import failure_in, failure_noted
from enkbs.pipeline.studies.specs import STEP_FUNCTIONS, StepSpec


def main(job: Job) -> None:
    spec = job.spec(StepSpec)
    if not any(map(split_code, [spec.model, *spec.options.get("against", ())])):
        offer_worker()
    with failure_noted(job.output, job.tell):
        run_step(job, spec)


def run_step(job: Job, spec: StepSpec) -> None:
    folder = Path(job.output[0]).parent
    sources = spec.observations or [str(folder.parent / f"{spec.simulation}.nc")]
    if spec.simulation:
        repeat_messages_of_simulation(sources[0])
    options: dict[str, Any] = spec.options | {"threads": job.threads}
    if options.get("radius") == "inf":
        options["radius"] = float("inf")
    if spec.step == "verify" and spec.learnt_in:
        remedy = " Give `from`, to fit only the earlier rows." * (spec.learnt_in == "fit")
        if not isinstance(options.get("withhold"), str):
            warn(
                f"The step {spec.learnt_in} has seen the values that are scored, so the scores are "
                f"somewhat too good.{remedy * ('withhold' not in options)}"
            )
    module, name = STEP_FUNCTIONS[spec.step]
    function = getattr(import_module(f"enkbs.api.{module}"), name)
    is_joint = spec.step in JOINT_STEPS
    observations = sources if is_joint or len(sources) > 1 else sources[0]
    found = function(model=model_of(spec, folder), observations=observations, **options)
    if is_joint:
        save_fitted(found.model, job.output[2])
    result = dataset_of(found).assign_attrs(warnings=json.dumps(job.messages))
    job.write(result)
    write_csv(table(result), job.output[1])


def repeat_messages_of_simulation(path: str) -> None:
    if message := failure_in(path):
        raise InputError(f"The simulation failed: {message}")
    with xr.open_dataset(path) as simulation:
        for text in json.loads(simulation.attrs.get("warnings", "[]")):
            warn(f"The simulation, whose options go inside `simulate`, gave a warning: {text}")


def model_of(spec: StepSpec, folder: Path) -> Model | None:
    model = load_model(spec.model) if spec.model else None
    if model and spec.parameters:
        model = model.with_parameters(**spec.parameters)
    if spec.learnt_in is None:
        return model
    earlier = folder / f"{spec.learnt_in}.nc"
    if failure_in(earlier):
        raise InputError(f"It needs the model of the step {spec.learnt_in}, which failed.")
    history = read_artifact(earlier)
    if history.attrs.get("test") == "regression":
        warn("A regression decided the graph, so its model, which this step uses, is only a guess.")
    return load_fitted(model, earlier.with_suffix(".yaml"), history)


run(main, globals())
