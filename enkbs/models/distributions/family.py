"""What a distribution must offer, and the ones that a model may name."""

from enum import IntEnum
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

from numba import types

from enkbs.kernels import special
from enkbs.kernels.jit import c_function
from enkbs.models.distributions import (
    binomial,
    contaminated,
    gaussian,
    negative_binomial,
    poisson,
    student,
)

_SIGNATURE = types.float64(*[types.float64] * 4)


class Link(IntEnum):
    """The scale on which the members' prediction h of a value is nearest to Gaussian."""

    IDENTITY = 0
    LOG = 1
    LOGIT = 2
    LOG_ERROR = 3  # h is the logarithm of the error, and the value is known


class Family(NamedTuple):
    module: ModuleType  # with the `Functions`
    link: Link  # with any but the identity, the values are counts and there is no `error`
    shape: str = ""  # the key of its further number

    @property
    def counts(self) -> bool:
        return self.link != Link.IDENTITY


class Functions(NamedTuple):
    """Each takes y, value, error and shape, and returns a logarithm.

    For simulation the module also has `drawn(uniforms, value, shape)`, which gives counts, or else
    errors at a scale of 1. Its `moments(value, error, shape)` gives the mean and the variance.
    """

    constant: int  # the part of the density that depends on y and the shape alone
    density: int  # the rest
    at_most: int  # P(Y ≤ y)
    at_least: int  # P(Y ≥ y)


FAMILIES = {
    "gaussian": Family(gaussian, Link.IDENTITY),
    "student": Family(student, Link.IDENTITY, "degrees"),
    "contaminated": Family(contaminated, Link.IDENTITY, "share"),
    "poisson": Family(poisson, Link.LOG),
    "negative_binomial": Family(negative_binomial, Link.LOG, "dispersion"),
    "binomial": Family(binomial, Link.LOGIT, "trials"),
}


def addresses(family: Family) -> Functions:
    return Functions(*(function.address for function in _compiled(family)))


@cache
def _compiled(family: Family) -> list[Any]:
    special.link()
    return [c_function(getattr(family.module, name), _SIGNATURE) for name in Functions._fields]
