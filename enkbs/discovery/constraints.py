"""Linear constraints on the coefficients, written by name: `x:y^2 + y:x*y = 0`."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.discovery.library import Library
from enkbs.errors import InputError, suggestion
from enkbs.models.expressions import NAME, NUMBER

_SUMMAND = re.compile(rf"(?:({NUMBER})\s*\*\s*)?({NAME})\s*:(.+)")
_INEQUALITY = re.compile(r"(?:[<>]=?|[≤≥])(?![^()]*\))")  # outside brackets
_PIECE = re.compile(rf"{NAME}|{NUMBER}|.", re.DOTALL)


class Constraints:
    """`matrix @ coefficients.ravel() = target`, one row for each of `texts`.

    The word `energy` stands for all the constraints that make the quadratic terms conserve Σ s².
    A term that the library does not allow in an equation is held at 0. The `inequalities` are not
    among the rows: a search that breaks one is run again with that one `binding`, as an equation.
    """

    def __init__(self, library: Library, texts: Sequence[str]) -> None:
        self.library = library
        self.shape = len(library.model.variables), len(library.names)
        self.given = list(texts)
        self.inequalities = [text for text in texts if _INEQUALITY.search(text)]
        equations = (text for text in texts if text not in self.inequalities)
        self.texts = [
            part for text in equations for part in (energy(library) if text == "energy" else [text])
        ]
        variables = library.model.variables
        self.texts += [
            f"{variables[i]}:{library.names[j]} = 0" for i, j in np.argwhere(~library.allowed)
        ]
        # Each is at most 0 when multiplied by the coefficients and then −1.
        self.limits = [
            self._row(_INEQUALITY.sub("=", text), text) * (1 if re.search("[<≤]", text) else -1)
            for text in self.inequalities
        ]
        rows = np.array([self._row(text) for text in self.texts]).reshape(
            -1, np.prod(self.shape) + 1
        )
        self.matrix = rows[:, :-1]
        self.target = rows[:, -1]
        nearest = np.linalg.lstsq(self.matrix, self.target)[0]
        small = 1e-10 * np.abs(self.target).max(initial=0)
        if (broken := np.abs(self.matrix @ nearest - self.target) > small).any():
            clash = "; ".join(np.array(self.texts)[broken])
            raise InputError(f"These constraints contradict each other: {clash}.")
        # Dropping these terms would leave a constraint with a non-zero side unsatisfiable.
        self.required: Flags = (np.abs(nearest) > small).reshape(self.shape)

    def broken(self, coefficients: Floats) -> str | None:
        """Return the inequality that these coefficients break by the largest share, if any."""
        values = np.append(coefficients, -1.0)
        shares = [row @ values / (np.abs(row) @ np.abs(values) + 1e-300) for row in self.limits]
        return self.inequalities[int(np.argmax(shares))] if max(shares, default=0) > 1e-9 else None

    def binding(self, inequality: str) -> "Constraints":
        texts = (_INEQUALITY.sub("=", one) if one == inequality else one for one in self.given)
        return Constraints(self.library, list(texts))

    def require_equations(self, what: str) -> "Constraints":
        if self.inequalities:
            raise InputError(f"{what} takes no inequality, such as {self.inequalities[0]!r}.")
        return self

    def _row(self, equation: str, shown: str = "") -> Floats:
        sides, text = equation.split("="), shown or equation
        if len(sides) != 2:
            raise InputError(
                f"The constraint {text!r} must be `energy`, or like 'x:y^2 + y:x*y = 0' "
                "or 'x:x <= 0'."
            )
        row = np.zeros(self.shape)
        target = 0.0
        for side, side_sign in zip(sides, (1, -1), strict=True):
            for sign, summand in _summands(side):
                if re.fullmatch(NUMBER, summand):
                    target -= side_sign * sign * float(summand)
                    continue
                try:
                    factor, at = self._coefficient(summand)
                except InputError as error:
                    raise InputError(f"In the constraint {text!r}: {error}") from None
                row[at] += side_sign * sign * factor
        if not (np.isfinite(row).all() and np.isfinite(target)):
            raise InputError(f"The constraint {text!r} has a number that is too large.")
        return np.append(row, target)

    def _coefficient(self, summand: str) -> tuple[float, tuple[int, int]]:
        variables = self.library.model.variables
        if not (match := _SUMMAND.fullmatch(summand)):
            raise InputError(f"{summand!r} is not a number or of the form equation:term.")
        factor, equation, term = match.groups()
        if equation not in variables:
            raise InputError(
                f"there is no equation {equation!r}. {suggestion(equation, variables)}"
            )
        return float(factor or 1), (variables.index(equation), self.library.index(term.strip()))


def energy(library: Library) -> list[str]:
    """In Σ_i s_i · (quadratic terms of equation i), every cubic monomial must cancel."""
    if library.model.grid:
        raise InputError("On a grid, write out each constraint; `energy` knows no neighbours.")
    groups = defaultdict(list)
    for equation in library.model.variables:
        for name, factors in zip(library.names, library.monomials, strict=True):
            if factors and len(factors) == 2 and set(factors) <= set(library.model.variables):
                groups[tuple(sorted((equation, *factors)))].append(f"{equation}:{name}")
    return [" + ".join(group) + " = 0" for group in groups.values()]


def _summands(side: str) -> Iterator[tuple[int, str]]:
    """Split a sum at the signs outside brackets."""
    sign = 1
    text = ""
    depth = 0
    for piece in _PIECE.findall(side):
        depth += (piece in "([") - (piece in ")]")
        if piece in "+-" and depth == 0:
            if text.strip():
                yield sign, text.strip()
                sign = 1
                text = ""
            sign *= -1 if piece == "-" else 1
        else:
            text += piece
    yield sign, text.strip()
