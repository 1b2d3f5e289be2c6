"""What a user's Python function is given, and how that differs from what kernels hold."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression
from enkbs.models.grids.grid import Grid
from enkbs.models.grids.maps import Map, map_in, with_maps
from enkbs.models.names import is_name


class Context(NamedTuple):
    """It also has values at which to try the function."""

    start: Floats  # a state
    parameters: dict[str, float]
    inputs: tuple[str, ...]
    grid: Grid | None
    maps: dict[str, Map]
    variables: tuple[str, ...] = ()  # the first rows of the state, with any that hold its past
    delayed: Mapping[str, Expression] = {}  # the definitions that have a delay

    @property
    def names(self) -> list[str]:
        return [*self.parameters, *self.inputs, *filter(is_name, self.maps), *self.delayed]

    def names_behind(self, taken: Collection[str]) -> set[str]:
        """Return the parameters and inputs that the delayed definitions among these read."""
        read = (one.names for name, one in self.delayed.items() if name in taken)
        return set().union(*read).difference(self.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        """A function gets a state with this shape: the variables, and then any axes."""
        size = len(self.start)
        return (size // self.grid.points, *self.grid.shape) if self.grid else (size,)

    @property
    def slots(self) -> list[str]:
        """These names have a place for a map behind the parameters."""
        return [*self.inputs, *self.maps] if self.grid else []

    def packed_values(self, input_fields: Mapping[str, Map] | None = None) -> Floats:
        """Return the parameters and the maps as kernels take them."""
        maps = {**self.maps, **(input_fields or {})}
        numbers = np.array(list(self.parameters.values()), float)
        return with_maps(numbers, [maps.get(name) for name in self.slots])

    def named(
        self, state: Floats, time: float, given: Floats, members: bool = True
    ) -> dict[str, Any]:
        """Return the parameters, the inputs and the maps by name.

        The inputs are the last rows of the state. A map has the grid's axes, and one more for the
        `members` if the state has that.
        """
        numbers = *given[: len(self.parameters)], *state[len(state) - len(self.inputs) :, 0]
        found: dict[str, Any] = dict(zip([*self.parameters, *self.inputs], numbers, strict=True))
        for number, name in enumerate(self.slots):
            assert self.grid
            if one := map_in(given, len(self.parameters), number, self.grid.points):
                field = self.grid.unpacked(one.at(np.array([time]))[0])
                found[name] = field[..., None] if members else field
        if self.delayed and members:
            known = found | dict(zip(self.variables, state, strict=False)) | {"t": time}
            found |= {name: value_of(one, known) for name, one in self.delayed.items()}
        return found

    def unpacked(self, state: Floats) -> Floats:
        """Return (variable, *axes, member), with NaN on land, from (row, member)."""
        own = state[: len(self.start)]
        if self.grid is None:
            return own
        return self.grid.unpacked(own.reshape(-1, self.grid.points, own.shape[1]), along=1)

    def packed(self, fields: Floats) -> Floats:
        """Return (row, member) from (variable, *axes, member)."""
        return (self.grid.packed(fields, along=1) if self.grid else fields).reshape(
            len(self.start), -1
        )

    def require_clear_of_land(self, result: Floats) -> None:
        """A function that reads a neighbour across the coast returns NaN at sea."""
        if self.grid and (self.grid.point_of < 0).any() and np.isnan(result).any():
            point = np.isnan(result).any(axis=1).argmax() % self.grid.points
            raise InputError(
                f"The function returned NaN at {self.grid.place(point)}. The state that it gets is "
                "NaN on land, so it must say itself what happens at a coast."
            )
