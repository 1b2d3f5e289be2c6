"""The checks of a study that need the compiled library. They run once, before the first job."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from enkbs.assimilation.problem.roles import positions
from enkbs.errors import InputError
from enkbs.pipeline.config import Study


@contextmanager
def errors_prefixed_with(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def check_study(prefix: str, study: Study) -> None:
    from enkbs.io.model_files import load_model
    from enkbs.io.times.extension import duration

    if study.model is None:  # only the record can say what its graph will have
        return
    if not all(Path(file).is_file() for file in study.files()["model"]):  # another rule makes it
        return
    with errors_prefixed_with(f"{prefix}.model"):
        model = load_model(study.model)
        if "discover" in study.steps and not model.discovery:
            raise InputError("the step discover needs a `discovery` section in the model file.")
        if "fit" in study.steps and not model.unknowns:
            raise InputError("the step fit needs a parameter with a `guess` in the model file.")
    for key in ("observe", "causes", "effects"):
        with errors_prefixed_with(f"{prefix}.{key}"):
            positions(getattr(study, key), model.observable, "name", "model's")
    for key in ("forecast", "every"):
        with errors_prefixed_with(f"{prefix}.{key}"):
            duration(getattr(study, key) or 0, model.time_unit, key)
