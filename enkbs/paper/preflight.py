"""The checks of a config that need the compiled library. They run once, before the first job."""

from enkbs.discovery.constraints import Constraints
from enkbs.discovery.library import Library
from enkbs.paper.config import Config
from enkbs.paper.specs import lorenz84_guess
from enkbs.paper.truths import build_model
from enkbs.pipeline.studies.preflight import errors_prefixed_with


def preflight(config: Config) -> None:
    search = config.lorenz84.discovery
    with errors_prefixed_with("lorenz84.discovery.library"):
        library = Library(build_model(lorenz84_guess(config.lorenz84)), search.library)
    with errors_prefixed_with("lorenz84.discovery.constraints"):
        Constraints(library, search.constraints)
