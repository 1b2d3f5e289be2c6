"""The candidate terms, and the models that can be made of them."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from enkbs.arrays import Floats
from enkbs.discovery.polynomials import Monomial, expand
from enkbs.errors import InputError, listing
from enkbs.models.codegen import compile_field
from enkbs.models.expressions import Expression, parse
from enkbs.models.model import Model

MAX_COEFFICIENTS = 5000


class Library:
    """Terms in a model's variables: a list of expressions, or all monomials up to a degree."""

    def __init__(self, model: Model, terms: int | Sequence[str | int]) -> None:
        self.model, variables = model, model.variables
        count = math.comb(len(variables) + terms, terms) if isinstance(terms, int) else len(terms)
        if not 0 < count * len(variables) <= MAX_COEFFICIENTS:
            raise InputError(
                f"The library has {count} terms for {len(variables)} equations; it needs at least "
                f"one, and at most {MAX_COEFFICIENTS} coefficients in all."
            )
        if isinstance(terms, int):
            degrees = (combinations_with_replacement(variables, d) for d in range(terms + 1))
            terms = [self._spell(factors) for degree in degrees for factors in degree]
        self.expressions = tuple(self._parse(term) for term in terms)
        self.expansions = [expand(term, model.parameters) for term in self.expressions]
        self.monomials = [self._monomial(j) for j in range(count)]
        self.names = [self._name(j) for j in range(count)]
        for j, expansion in enumerate(self.expansions):
            if (first := self.expansions.index(expansion)) < j:
                twins = f"{self.expressions[first].text} and {self.expressions[j].text}"
                raise InputError(f"The library is collinear: {twins} are the same term.")
        self.constant = np.array([expansion.keys() == {()} for expansion in self.expansions])
        self.field = compile_field(self.expressions, variables, tuple(model.parameters))

    def index(self, term: str) -> int:
        expansion = expand(self._parse(term), self.model.parameters)
        if expansion not in self.expansions:
            raise InputError(f"{term!r} is not in the library: {listing(self.names, 30)}.")
        return self.expansions.index(expansion)

    def coefficients_of(self, model: Model) -> Floats:
        """(equation, term) of a model; NaN for an equation that the library cannot express."""
        result = np.full((len(model.variables), len(self.names)), np.nan)
        singles = {next(iter(e)): j for j, e in enumerate(self.expansions) if len(e) == 1}
        for row, equation in zip(result, (model.equations or {}).values(), strict=False):
            expansion = expand(equation, model.parameters)
            if expansion.keys() <= singles.keys():
                row[:] = 0
                for key, value in expansion.items():
                    row[singles[key]] = value / self.expansions[singles[key]][key]
        return result

    def build(self, coefficients: Floats, noise: Floats, digits: int | None = None) -> Model:
        """The model with these coefficients, as parameters, or written out to some digits."""
        guess, used = self.model, set().union(*(term.names for term in self.expressions))
        parameters = {name: value for name, value in guess.parameters.items() if name in used}
        equations = {}
        for i, name in enumerate(guess.variables):
            parts = []
            for j in np.flatnonzero(coefficients[i]):
                factor = f"{coefficients[i, j]:.{digits}g}" if digits else f"_theta_{i}_{j}"
                if not digits:
                    parameters[factor] = coefficients[i, j]
                parts.append(factor if self.names[j] == "1" else f"{factor}*{self.names[j]}")
            equations[name] = " + ".join(parts).replace(" + -", " - ") or "0"
        built = Model.from_equations(equations, noise, parameters)
        parts_built = ("drift", "noise", "parameters", "equations")
        return replace(guess, **{part: getattr(built, part) for part in parts_built})

    def _parse(self, term: str | int) -> Expression:
        return parse(term, [*self.model.variables, *self.model.parameters], "The term")

    def _monomial(self, j: int) -> Monomial | None:
        """The variables that term j multiplies, if that is all it does."""
        if list(self.expansions[j].values()) == [1.0]:
            (factors,) = self.expansions[j]
            if set(factors) <= set(self.model.variables):
                return factors
        return None

    def _name(self, j: int) -> str:
        if (factors := self.monomials[j]) is not None:
            return self._spell(factors)
        text = outer = re.sub(r"\s", "", self.expressions[j].text)
        while (shorter := re.sub(r"\([^()]*\)", "", outer)) != outer:
            outer = shorter
        return f"({text})" if re.search("[-+−–]", outer) else text

    def _spell(self, factors: Monomial) -> str:
        powers = ((name, factors.count(name)) for name in self.model.variables)
        return "*".join(name if p == 1 else f"{name}^{p}" for name, p in powers if p) or "1"
