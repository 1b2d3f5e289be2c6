"""The checks of a study that need the compiled library. They run once, before the first job."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from enkbs.api.arguments import quantile_levels
from enkbs.assimilation.problem.roles import positions
from enkbs.errors import InputError
from enkbs.io.model_files import load_model
from enkbs.io.times.extension import duration
from enkbs.pipeline.studies.runs import Run
from enkbs.pipeline.studies.specs import all_files

# Runs that agree in these options need to be checked only once.
_CHECKED = "model", "parameters", "observe"


@contextmanager
def errors_prefixed_with(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def check_study(prefix: str, runs: Iterable[Run]) -> None:
    distinct = {json.dumps([run.options[key] for key in _CHECKED]): run for run in runs}
    for run in distinct.values():
        _check_options(prefix, run.options)
        of_models = [file for file, key in all_files(run).items() if key in ("model", "against")]
        # Without a model, only the record can say what it will have. Another rule may make one.
        if run.options["model"] and all(Path(file).is_file() for file in of_models):
            _check_model(prefix, run)


def _check_options(prefix: str, options: dict[str, Any]) -> None:
    with errors_prefixed_with(f"{prefix}.quantiles"):
        quantile_levels(options["quantiles"])
    if options["withhold"] and (options["lead"] or options["from_"]):
        raise InputError(
            f"{prefix}.withhold: it scores the smoother, so it takes no `lead` or `from`. Remove "
            "those, or score the forecasts in a second study."
        )
    if options["library"] and options["add"]:
        raise InputError(
            f"{prefix}.add: give `library` to replace the equations, or `add` to keep them, but "
            "not both."
        )


def _check_model(prefix: str, run: Run) -> None:
    options = run.options
    which = f" (for {options['model']})" if "model" in run.labels else ""
    with errors_prefixed_with(f"{prefix}.model"):
        model = load_model(options["model"])
    with errors_prefixed_with(f"{prefix}.against"):
        for rival in options["against"] or ():
            load_model(rival)
    with errors_prefixed_with(f"{prefix}.parameters{which}"):
        model = model.with_parameters(**options["parameters"])
    with errors_prefixed_with(f"{prefix}.model{which}"):
        if "discover" in run.steps and not (
            model.discovery or options["library"] or options["add"]
        ):
            raise InputError(
                "the step discover needs `library` or `add` in the study, or a `discovery` section "
                "in the model file."
            )
        if "fit" in run.steps and not (model.unknowns or run.learnt_before("fit")):
            raise InputError("the step fit needs a parameter with a `guess` in the model file.")
    for key in ("observe", "causes", "effects"):
        with errors_prefixed_with(f"{prefix}.{key}{which}"):
            positions(options[key], model.observable, "name", "model's")
    durations = {key: [options[key] or 0] for key in ("forecast", "every")}
    for key, texts in (durations | {"lead": options["lead"] or []}).items():
        with errors_prefixed_with(f"{prefix}.{key}{which}"):
            for text in texts:
                duration(text, model.time_unit, key)
