"""What a caller wants from a source of observations."""

from collections.abc import Sequence
from typing import NamedTuple

from enkbs.base.settings import Reading


class Request(NamedTuple):
    """The columns go by the names that they have in the source."""

    reading: Reading
    wanted: Sequence[str] = ()  # without any, every series is wanted
    axes: Sequence[str] = ()  # the wanted columns that give a position on a grid
    inputs: Sequence[str] = ()  # the wanted columns that may hold one value for all positions
    unnamed: Sequence[str] = ()  # the model's columns that values without names are taken for
    run_column: str | None = None
    has_totals: bool = False  # whether the bounds of the time are wanted
