"""The candidate terms, and the models that can be made of them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np

from enkbs.base.arrays import Floats
from enkbs.base.settings import Search
from enkbs.discovery.polynomials import Monomial, expand
from enkbs.errors import InputError, listing, warn
from enkbs.models.added_terms import with_context
from enkbs.models.delays import delays_in, with_delays_replaced
from enkbs.models.expressions import Expression, parse
from enkbs.models.fields import Field
from enkbs.models.grids.compiled import field_of
from enkbs.models.model import Model
from enkbs.models.names import require_known
from enkbs.models.noise import read_noise
from enkbs.models.parameters import read_parameters

Terms: TypeAlias = int | Sequence[str | int]
MAX_COEFFICIENTS = 5000


class Library:
    """Terms in a model's variables and inputs: expressions, or all monomials to a degree.

    They may be given by equation. If `adding`, they come on top of the model's own dynamics.
    """

    def __init__(
        self, model: Model, terms: Terms | Mapping[str, Terms], adding: bool = False
    ) -> None:
        self.model, self.adding = model, adding
        variables = model.variables
        by_equation = {}
        if isinstance(terms, Mapping):
            require_known(terms, variables, "equation to find terms for, called")
            by_equation = {name: self._listed(one) for name, one in terms.items()}
            expanded = [
                expand(one, model.parameters) for own in by_equation.values() for one in own
            ]
            every = [one for own in by_equation.values() for one in own]
            self.expressions = tuple(
                one for j, one in enumerate(every) if expanded.index(expanded[j]) == j
            )
        else:
            self.expressions = self._listed(terms)
        self._require_size(count := len(self.expressions))
        self.expansions = [expand(term, model.parameters) for term in self.expressions]
        self.monomials = [self._monomial(j) for j in range(count)]
        self.names = [self._name(j) for j in range(count)]
        for j, expansion in enumerate(self.expansions):
            if (first := self.expansions.index(expansion)) < j:
                twins = f"{self.expressions[first].text} and {self.expressions[j].text}"
                raise InputError(f"The library is collinear: {twins} are the same term.")
        self.constant = np.array([expansion.keys() == {()} for expansion in self.expansions])
        self.degrees = np.array([max(map(len, one), default=0) for one in self.expansions], float)
        self.delays = delays_in([*self.expressions, *(model.equations or {}).values()])
        self.field = self.compiled(self.expressions)
        self.allowed = np.full((len(variables), count), not isinstance(terms, Mapping))
        for name, own in by_equation.items():
            self.allowed[variables.index(name), [self.index(one.text) for one in own]] = True

    @classmethod
    def of(cls, model: Model, search: Search) -> "Library":
        return cls(
            model, search.library if search.add is None else search.add, search.add is not None
        )

    def compiled(self, expressions: Iterable[Expression]) -> Field:
        """Return a field that reads each of the `delays` from a further row, after the inputs."""
        names = self.model.names
        names = names._replace(inputs=(*names.inputs, *(one.name for one in self.delays)))
        return field_of([with_delays_replaced(e, lambda d: (d.name,)) for e in expressions], names)

    def _listed(self, terms: Terms) -> tuple[Expression, ...]:
        if isinstance(terms, int):
            names = [name for name in self.model.row_names if name not in self.model.events]
            self._require_size(math.comb(len(names) + terms, terms))
            degrees = (combinations_with_replacement(names, d) for d in range(terms + 1))
            terms = [self._spell(factors) for degree in degrees for factors in degree]
        return tuple(self._parse(term) for term in terms)

    def _require_size(self, count: int) -> None:
        equations = len(self.model.variables)
        if not 0 < count * equations <= MAX_COEFFICIENTS:
            raise InputError(
                f"The library has {count} terms for {equations} equations; it needs at least "
                f"one, and at most {MAX_COEFFICIENTS} coefficients in all."
            )

    def warn_of_dropped_terms(self) -> None:
        """Warn of the equations that have a term which no sum of the library's can make."""
        if self.adding:
            return
        equations, parameters = self.model.equations or {}, self.model.parameters
        lost = []
        for (name, equation), allowed in zip(equations.items(), self.allowed, strict=False):
            offered = {key for j in np.flatnonzero(allowed) for key in self.expansions[j]}
            if any(
                value and key not in offered for key, value in expand(equation, parameters).items()
            ):
                lost.append(f"{name} ({equation.text[:60]})")
        if lost:
            warn(
                f"The equation of {listing(lost)} has a term outside the library, which is "
                "dropped. Put it in the library, or write `add` in place of `library` to "
                "keep the equations and search only for further terms."
            )

    def index(self, term: str) -> int:
        expansion = expand(self._parse(term), self.model.parameters)
        if expansion not in self.expansions:
            raise InputError(f"{term!r} is not in the library: {listing(self.names, 30)}.")
        return self.expansions.index(expansion)

    def coefficients_of(self, model: Model) -> Floats:
        """Return them by (equation, term); NaN for an equation that the library cannot express."""
        result = np.full((len(model.variables), len(self.names)), np.nan)
        singles = {next(iter(e)): j for j, e in enumerate(self.expansions) if len(e) == 1}
        for row, equation in zip(result, (model.equations or {}).values(), strict=False):
            expansion = expand(equation, model.parameters)
            if expansion.keys() <= singles.keys():
                row[:] = 0
                for key, value in expansion.items():
                    row[singles[key]] = value / self.expansions[singles[key]][key]
        return result

    @staticmethod
    def symbol(equation: int, term: int) -> str:
        """Name the parameter that holds a coefficient."""
        return f"_theta_{equation}_{term}"

    def equations(self, coefficients: Floats, digits: int | None = None) -> dict[str, str]:
        """Write the terms whose coefficients are not 0, with symbols or to so many digits."""
        equations = {}
        for i, name in enumerate(self.model.variables):
            parts = []
            for j in np.flatnonzero(coefficients[i]):
                factor = f"{coefficients[i, j]:.{digits}g}" if digits else self.symbol(i, int(j))
                parts.append(factor if self.names[j] == "1" else f"{factor}*{self.names[j]}")
            equations[name] = " + ".join(parts).replace(" + -", " - ") or "0"
        return equations

    def full_equations(self) -> dict[str, str]:
        """Write every term with its symbol, in a form that is quick to evaluate.

        In brackets, a term is computed once for all the equations. Sums by halves leave the
        processor many additions to do at once.
        """

        def total(parts: list[str]) -> str:
            half = len(parts) // 2
            return f"({total(parts[:half])} + {total(parts[half:])})" if half else parts[0]

        return {
            name: total([f"{self.symbol(i, j)}*({term})" for j, term in enumerate(self.names)])
            for i, name in enumerate(self.model.variables)
        }

    def build(self, coefficients: Floats, noise: Floats, digits: int | None = None) -> Model:
        """Make the model with these coefficients, as parameters or written to so many digits."""
        kept = () if digits else np.argwhere(coefficients)
        values = {self.symbol(i, j): coefficients[i, j] for i, j in kept}
        return self.build_with(self.equations(coefficients, digits), noise, values)

    def build_with(
        self, equations: Mapping[str, str], noise: Any, more: Mapping[str, Any]
    ) -> Model:
        """Make the model with other equations, noise and `more` parameters; drop unused ones.

        If `adding`, the equations are further terms instead, and every parameter stays.
        """
        guess = self.model
        values, unknowns, _ = read_parameters(more, None)
        if self.adding:
            longer = replace(
                guess,
                parameters={**guess.parameters, **values},
                unknowns={**guess.unknowns, **unknowns},
                covariance=None,
            )
            return longer.with_terms(equations, None if isinstance(noise, Field) else noise)
        known = guess.names.scope | dict.fromkeys(values)
        parsed = {
            name: parse(text, known, f"The equation of {name}") for name, text in equations.items()
        }
        if isinstance(noise, Field):  # a function, which reads the parameters by position
            used = set(guess.parameters)
        else:
            texts = noise.values() if isinstance(noise, Mapping) else np.ravel(noise)
            measured = guess.measurements.values()
            noises = (parse(text, known, "The noise") for text in texts)
            events = (one for changes in guess.events.values() for one in changes.values())
            parts = *self.expressions, *noises, *guess.initial_formulas.values(), *events
            used = set().union(*(one.names for one in parts), *(one.names for one in measured))
        used |= guess.length_names
        parameters = {
            name: guess.parameters[name] for name in guess.parameters if name in used
        } | values
        idle = guess.parameters.keys() - used
        definitions = {name: one for name, one in guess.definitions.items() if not one.names & idle}
        names = guess.names._replace(parameters=tuple(parameters), definitions=definitions)
        if isinstance(noise, Field):
            noise = with_context(noise, replace(guess, parameters=parameters).context)
        model = replace(
            guess,
            added={},
            definitions=definitions,
            noise=noise if isinstance(noise, Field) else read_noise(noise, names),
            parameters=parameters,
            unknowns={name: ends for name, ends in guess.unknowns.items() if name in used}
            | unknowns,
            priors={name: prior for name, prior in guess.priors.items() if name in used},
            covariance=None,
        )
        return model.with_equations(parsed).with_valid_delays()

    def _parse(self, term: str | int) -> Expression:
        return parse(term, self.model.names.scope, "The term")

    def _monomial(self, j: int) -> Monomial | None:
        """Return the variables that term j multiplies, if it is only their product."""
        if list(self.expansions[j].values()) == [1.0]:
            (factors,) = self.expansions[j]
            if set(factors) <= set(self.model.row_names):
                return factors
        return None

    def _name(self, j: int) -> str:
        if (factors := self.monomials[j]) is not None:
            return self._spell(factors)
        text = outer = re.sub(r"\s", "", self.expressions[j].text)
        while (shorter := re.sub(r"\([^()]*\)|\[[^]]*]", "", outer)) != outer:
            outer = shorter
        return f"({text})" if re.search("[-+−–<>=≤≥≠]", outer) else text

    def _spell(self, factors: Monomial) -> str:
        powers = ((name, factors.count(name)) for name in self.model.row_names)
        return "*".join(name if p == 1 else f"{name}^{p}" for name, p in powers if p) or "1"
