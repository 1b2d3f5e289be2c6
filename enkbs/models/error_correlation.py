"""How a model declares that observation errors are correlated, between columns and in space."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.errors import InputError, listing
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import Expression, parse
from enkbs.models.grids.structure import read_structure, written_length
from enkbs.models.names import Names, require_known


class ErrorCorrelation(NamedTuple):
    """It describes the errors of one column. The default is that they are independent."""

    columns: tuple[tuple[str, Expression], ...] = ()  # other columns, each with the correlation
    lengths: tuple[Expression, ...] = ()  # by axis of the grid
    shape: str = "gaussian"

    @property
    def expressions(self) -> list[Expression]:
        return [*(one for _, one in self.columns), *self.lengths]

    @property
    def in_space(self) -> tuple[Any, ...]:
        """Two columns are correlated alike in space if this is equal for both."""
        return (self.shape, *(one.program for one in self.lengths)) if self.lengths else ()

    def written(self, std: str, axes: tuple[str, ...]) -> dict[str, Any]:
        """Return the keys `error` and `correlation` as a model file has them."""
        entry: dict[str, Any] = {"error": std}
        if self.lengths:
            length = written_length(self.lengths, axes)
            entry["error"] = {"std": std, "length": length, "shape": self.shape}
        if self.columns:
            entry["correlation"] = {name: one.text for name, one in self.columns}
        return entry


def split_correlation(
    column: str, entry: Mapping[str, Any], names: Names
) -> tuple[dict[str, Any], ErrorCorrelation]:
    """Return the entry with a plain standard deviation as its `error`, and the correlation."""
    rest = dict(entry)
    others = rest.pop("correlation", {})
    if not isinstance(others, Mapping):
        raise InputError(
            f"Write the correlation of {column} by the other column, as `correlation: {{u: 0.5}}`."
        )
    found = ErrorCorrelation(
        tuple((name, _read(column, name, text, names)) for name, text in others.items())
    )
    if not isinstance(error := rest.get("error"), Mapping):
        return rest, found
    require_known(error, ("std", "length", "shape"), f"part of the error of {column} called")
    if "std" not in error or ("shape" in error and "length" not in error):
        raise InputError(f"Write the error of {column} as, for example, {{std: 0.5, length: 20}}.")
    if "length" in error:
        lengths, shape, _ = read_structure(error, names, f"{column}'s error")
        found = found._replace(lengths=lengths, shape=shape)
    return rest | {"error": error["std"]}, found


def _read(column: str, other: str, text: Any, names: Names) -> Expression:
    what = f"The correlation of {column} with {other}"
    found = parse(text, names.scope, what)
    if varying := found.names.difference(names.parameters):
        raise InputError(f"{what} can depend on parameters, but not on {listing(sorted(varying))}.")
    return found


def correlated_columns(correlations: Mapping[str, ErrorCorrelation]) -> list[str]:
    """Check that the columns' declarations agree, and return those whose errors are correlated."""
    pairs: set[frozenset[str]] = set()
    for name, one in correlations.items():
        for other, _ in one.columns:
            candidates = [column for column in correlations if column != name]
            require_known(
                [other], candidates, f"other measurement to correlate {name} with, called"
            )
            if frozenset([name, other]) in pairs:
                raise InputError(f"Give the correlation of {name} and {other} only once.")
            if one.in_space != correlations[other].in_space:
                raise InputError(
                    f"The errors of {name} and {other} are correlated with each other, so they "
                    "need the same `length` and `shape`."
                )
            pairs.add(frozenset([name, other]))
    paired = set().union(*pairs)
    return [name for name, one in correlations.items() if one.lengths or name in paired]


def between_columns(
    correlations: Mapping[str, ErrorCorrelation],
    columns: Sequence[str],
    parameters: Mapping[str, float],
) -> Floats:
    """Return the correlation matrix of the errors of these columns, at one time and place."""
    matrix = np.eye(len(columns))
    index = {name: j for j, name in enumerate(columns)}
    for j, name in enumerate(columns):
        for other, one in correlations[name].columns:
            if other in index:
                matrix[j, index[other]] = matrix[index[other], j] = value_of(one, parameters)
    if not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 1e-12):
        raise InputError(
            f"The correlations of the errors of {listing(columns)} are impossible. Each must lie "
            "strictly between -1 and 1, and together they must make a positive definite matrix."
        )
    return matrix
