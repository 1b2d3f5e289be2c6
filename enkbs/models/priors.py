"""What is known of a parameter before the record: it is normal, or its logarithm is."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from enkbs.errors import InputError
from enkbs.models.evaluation import number
from enkbs.models.names import require_known


class Prior(NamedTuple):
    mean: float  # in the parameter's own units; on a log scale it is the median
    std: float  # on a log scale, that of the logarithm
    log: bool

    def deviation(self, value: float) -> float:
        """Return how many standard deviations this value is from the mean."""
        if not self.log:
            return (value - self.mean) / self.std
        return math.log(value / self.mean) / self.std if value > 0 else -math.inf

    def log_density(self, value: float) -> float:
        """Return the density on the prior's own scale, on which a fit also finds the mode."""
        return -(self.deviation(value) ** 2) / 2 - math.log(self.std * math.sqrt(2 * math.pi))

    def written(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std} | ({"scale": "log"} if self.log else {})

    def __str__(self) -> str:
        return f"{self.mean:g} ± {self.std:g}{' in the logarithm' * self.log}"


def read_priors(parameters: Mapping[str, Any]) -> dict[str, Prior]:
    """Return the priors among the entries of a model's parameters."""
    return {
        name: _read_prior(name, entry["prior"])
        for name, entry in parameters.items()
        if isinstance(entry, Mapping) and "prior" in entry
    }


def _read_prior(name: str, entry: Any) -> Prior:
    if not isinstance(entry, Mapping) or not entry.keys() >= {"mean", "std"}:
        raise InputError(
            f"The prior of {name} needs a `mean` and a `std`, as in {{mean: 1, std: 0.3}}, and "
            f"not {entry!r:.60}."
        )
    require_known(entry, ("mean", "std", "scale"), f"part of the prior of {name} called")
    mean, std = (number(entry[key], f"The prior {key} of {name}") for key in ("mean", "std"))
    if (scale := entry.get("scale", "linear")) not in ("linear", "log"):
        raise InputError(f"The scale of the prior of {name} is linear or log, not {scale!r:.40}.")
    if std <= 0:
        raise InputError(f"The prior std of {name} must be above 0. To fix {name}, give a number.")
    if scale == "log" and mean <= 0:
        raise InputError(
            f"The prior mean of {name} must be above 0. With `scale: log` it is still in the "
            f"units of {name}, and only the std is that of the logarithm."
        )
    return Prior(mean, std, scale == "log")
