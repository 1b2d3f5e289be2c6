"""The checks of a config that need the compiled library. They run once, before the first job."""

from collections.abc import Iterator
from contextlib import contextmanager

from enkbs.assimilation.roles import positions
from enkbs.discovery.constraints import Constraints
from enkbs.discovery.library import Library
from enkbs.errors import InputError
from enkbs.paper.config import Config, Study
from enkbs.paper.specs import lorenz84_guess
from enkbs.paper.truths import build_model


@contextmanager
def _key(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def preflight(config: Config) -> None:
    search = config.lorenz84.discovery
    with _key("lorenz84.discovery.library"):
        library = Library(build_model(lorenz84_guess(config.lorenz84)), search.library)
    with _key("lorenz84.discovery.constraints"):
        Constraints(library, search.constraints)
    for name, study in config.studies.items():
        _check_study(f"studies.{name}", study)


def _check_study(prefix: str, study: Study) -> None:
    from enkbs.io.extension import duration
    from enkbs.io.model_files import load_model

    with _key(f"{prefix}.model"):
        model = load_model(study.model)
        if "discover" in study.steps and not model.discovery:
            raise InputError("the step discover needs a `discovery` section in the model file.")
        if "fit" in study.steps and not model.unknowns:
            raise InputError("the step fit needs a parameter with a `guess` in the model file.")
    for key in ("observe", "causes", "effects"):
        with _key(f"{prefix}.{key}"):
            positions(getattr(study, key), model.observable, "name", "model's")
    for key in ("forecast", "every"):
        with _key(f"{prefix}.{key}"):
            duration(getattr(study, key) or 0, model.time_unit, key)
