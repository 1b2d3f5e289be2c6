"""What a filter must know of an earlier record, in order to go on from its end."""

from typing import NamedTuple

from enkbs.base.arrays import Floats


class Past(NamedTuple):
    origin: float  # the time at which the first record began
    intervals: int  # crossed since then
    log_likelihood: float
    key: int  # to the random numbers
    stiff: bool
    state: dict[str, Floats]  # the filter's own, with `members` as (row, member)
    memory_order: int = 0  # as in `Model`; earlier releases had no delays
