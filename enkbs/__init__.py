"""The continuous-time ensemble Kalman-Bucy smoother, with causal inference and model discovery.

The names in `__all__` are the public interface. They load on first use, so that the workflow and
`enkbs --help` start without NumPy or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from enkbs.base import digest as _digest  # noqa: F401, as it must note the source before any loads
from enkbs.version import __version__

if TYPE_CHECKING:
    from enkbs.api.discovery import discover
    from enkbs.api.estimation import sample, smooth
    from enkbs.api.fitting import fit
    from enkbs.api.graphs import causal_graph
    from enkbs.api.influence import causal_influence
    from enkbs.api.simulation import simulate
    from enkbs.api.verification import verify
    from enkbs.assimilation.results.diagnostics import scores
    from enkbs.discovery.discovered import Discovered
    from enkbs.errors import DivergenceError, EnkbsError, EnkbsWarning, InputError
    from enkbs.fitting.fitted import Fitted
    from enkbs.graph.graph import Graph
    from enkbs.io.artifacts import read_artifact, write_artifact
    from enkbs.io.model_files import load_model, save_model
    from enkbs.io.observations import read_observations
    from enkbs.io.tables.writing import table
    from enkbs.models.builtin import dyad, linear, lorenz84, lorenz96
    from enkbs.models.model import Model
    from enkbs.noise.streams import MatlabStream
    from enkbs.plots.results import plot
    from enkbs.verification.verified import Verified

_HOMES = {
    "api.simulation": ("simulate",),
    "api.estimation": ("sample", "smooth"),
    "api.influence": ("causal_influence",),
    "api.fitting": ("fit",),
    "api.verification": ("verify",),
    "api.discovery": ("discover",),
    "api.graphs": ("causal_graph",),
    "verification.verified": ("Verified",),
    "assimilation.results.diagnostics": ("scores",),
    "discovery.discovered": ("Discovered",),
    "fitting.fitted": ("Fitted",),
    "graph.graph": ("Graph",),
    "errors": ("DivergenceError", "EnkbsError", "EnkbsWarning", "InputError"),
    "io.artifacts": ("read_artifact", "write_artifact"),
    "io.model_files": ("load_model", "save_model"),
    "io.observations": ("read_observations",),
    "io.tables.writing": ("table",),
    "models.builtin": ("dyad", "linear", "lorenz84", "lorenz96"),
    "models.model": ("Model",),
    "noise.streams": ("MatlabStream",),
    "plots.results": ("plot",),
}

__all__ = [
    "Discovered",
    "DivergenceError",
    "EnkbsError",
    "EnkbsWarning",
    "Fitted",
    "Graph",
    "InputError",
    "MatlabStream",
    "Model",
    "Verified",
    "__version__",
    "causal_graph",
    "causal_influence",
    "discover",
    "dyad",
    "fit",
    "linear",
    "load_model",
    "lorenz84",
    "lorenz96",
    "plot",
    "read_artifact",
    "read_observations",
    "sample",
    "save_model",
    "scores",
    "simulate",
    "smooth",
    "table",
    "verify",
    "write_artifact",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"enkbs.{module}"), name)
    raise AttributeError(f"module 'enkbs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
