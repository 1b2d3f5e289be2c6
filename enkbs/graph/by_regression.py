"""The links that the regressions of all the series show, and whether those describe the record."""

from collections.abc import Sequence
from itertools import chain, combinations

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.errors import listing
from enkbs.graph import blank
from enkbs.graph.cycles import Cycles
from enkbs.graph.even_rows import EvenRows
from enkbs.graph.links import Pair, cycle_terms
from enkbs.graph.regression import Regression
from enkbs.graph.same_step import same_step_tests
from enkbs.graph.significance import holm_adjusted
from enkbs.models.evaluation import value_of
from enkbs.models.expressions import parse

_FEW_ROWS, _SPIKY = 0.01, 0.5  # a series is spiky if that share of its rows holds this much error
_FEW_VALUES = 5  # a series of no more, such as one of rare events, is spiky by nature
_REDUNDANT = 0.005  # the share of a series' changes that those of the others do not explain
_SQUARED_LAGS = 10
_NONLINEAR = 0.1  # the share of the residual variance that one quadratic term may explain
_FALSE_ALARM = 2e-3
_MAX_FOR_PRODUCTS = 10  # series; among more, only their squares are tried
_MEMORY = 0.05, 0.999  # the range of a series' persistence over one step, in the written model


def known_columns(standard: Sequence[Problem], table: EvenRows, cycles: Cycles) -> Floats:
    """Return by row a shift for each record but the first, a constant, and any cycles' terms."""
    time = np.nan_to_num(table.time)
    scope = standard[0].model.names.scope
    terms = [parse(text, scope, "A term") for text in chain(*cycle_terms(standard, cycles))]
    shifts = np.equal.outer(table.record, range(1, len(standard)))
    return np.column_stack(
        [shifts, np.ones(len(time)), *(value_of(term, {"t": time}) for term in terms)]
    )


class Regressions:
    """It keeps only the results of each regression, since 100 designs would fill the memory."""

    def __init__(self, table: EvenRows, known: Floats, units: blank.Units) -> None:
        self.table, self.names, self.units = table, table.names, units
        size = len(self.names)
        self.residuals = np.full(table.values.shape, np.nan)
        self.sums = np.zeros((size, size))  # of the coefficients, by effect and cause
        self.lags_and_signs: dict[Pair, tuple[float, int]] = {}
        self.nonlinear = ""  # the first term that an equation clearly lacks
        self.shifted: list[str] = []  # the series whose level differs from record to record
        p_values = []
        for effect, name in enumerate(self.names):
            regression = Regression(table, known, effect)
            equation = regression.equation
            self.residuals[equation.rows, effect] = equation.residuals
            series = equation.lags.series
            self.sums[effect] = np.bincount(series, equation.coefficients[: len(series)])
            self.nonlinear = self.nonlinear or _nonlinearity(regression)
            self.shifted += [name] * (regression.p_value_of_levels() < _FALSE_ALARM / size)
            for cause in (cause for cause in range(size) if cause != effect):
                p_value, lag, sign = regression.test(cause)
                self.lags_and_signs[self.names[cause], name] = lag * units.step, sign
                p_values.append(p_value)
        adjusted = holm_adjusted(np.array(p_values)).tolist()
        self.p_values = dict(zip(self.lags_and_signs, adjusted, strict=True))

    def same_step(self, level: float) -> dict[Pair, int]:
        """Return the sign of each undirected link, for both orders of its pair."""
        p_values, signs = same_step_tests(self.residuals)
        pairs = list(combinations(range(len(self.names)), 2))
        adjusted = holm_adjusted(np.array([p_values[pair] for pair in pairs]))
        return {
            (self.names[a], self.names[b]): int(signs[pair])
            for pair, p_value in zip(pairs, adjusted, strict=True)
            for a, b in (pair, pair[::-1])
            if p_value <= level
        }

    def spikiest(self) -> str:
        """Name the series whose fit a few rows decide, if there is one."""
        shares = [
            _share_of_largest(errors[np.isfinite(errors)] ** 2)
            * (len(np.unique(values)) > _FEW_VALUES)
            for errors, values in zip(self.residuals.T, self.table.values.T, strict=True)
        ]
        return self.names[int(np.argmax(shares))] if max(shares) > _SPIKY else ""

    def doubt(self) -> str:
        """Say why the regression does not describe the record, and what to try; or return ""."""
        if names := self._redundant():
            return (
                f"One of {listing(names)} follows almost exactly from the others, as a total does "
                "from its parts. Their links cannot be told apart, so the graph cannot be trusted. "
                f"Leave one out with {option('observe')}."
            )
        if name := self.spikiest():
            flaw = f"{_FEW_ROWS:.0%} of the rows hold most of the error in predicting {name}"
            remedy = (
                "If those values are wrong, remove them. If they are real, damp them with a "
                "transformation such as log(1 + x)."
            )
        elif self.nonlinear:
            flaw = self.nonlinear
            remedy = f"Add that term as a column, or give {option('model')} a library that has it."
        else:
            return ""
        if skewed := self._skewed_and_positive():
            remedy = (
                f"Try {option('log', True)}, for the positive and skewed series {listing(skewed)}."
            )
        return (
            "Neither test describes the record, so the graph cannot be trusted. In the "
            f"regression, {flaw}. {remedy}"
        )

    def _redundant(self) -> list[str]:
        """Name the series of which each changes only as the others do."""
        changes = np.diff(self.table.values, axis=0)
        changes = changes[np.isfinite(changes).all(axis=1)]
        if len(changes) < 3 * len(self.names):
            return []
        changes = (changes - changes.mean(axis=0)) / (changes.std(axis=0) + 1e-300)
        correlation = changes.T @ changes / len(changes) + 1e-9 * np.eye(len(self.names))
        inflation = np.linalg.inv(correlation).diagonal() * changes.any(axis=0)
        names = np.array(self.names)[inflation > 1 / _REDUNDANT].tolist()
        return list(names) if len(names) > 1 else []

    def _skewed_and_positive(self) -> list[str]:
        standard = self.table.values
        lowest = np.nanmin(standard, axis=0) * self.units.spreads + self.units.centres
        return np.array(self.names)[(lowest > 0) & (np.nanmean(standard**3, axis=0) > 1)].tolist()

    def stable_equations(self, level: float) -> blank.Equations:
        """Return linear equations with the present links, as a first guess for the user to improve.

        Each series keeps its persistence, and its steady response to each cause. They have no
        delays, so the responses may have to be weakened until the equations are stable.
        """
        from scipy.linalg import expm

        names = self.names
        present = np.array([[self.p_values.get((c, e), 1) <= level for c in names] for e in names])
        memory = self.sums.diagonal().clip(*_MEMORY)
        rates = -np.log(memory)
        couplings = present * self.sums * (rates / (1 - memory))[:, None]
        while np.linalg.eigvals(couplings - np.diag(rates)).real.max() > -rates.min() / 2:
            couplings *= 0.8
        drift = couplings - np.diag(rates)
        errors = self.table.values[1:] - self.table.filled[:-1] @ expm(drift).T
        errors = np.where(self.table.present[:-1], errors, np.nan)
        noise = np.sqrt(np.nanmean(errors**2, axis=0) * 2 * rates / (1 - memory**2))
        terms = {
            effect: [(value, cause) for value, cause in zip(row, names, strict=True) if value]
            for effect, row in zip(names, drift.tolist(), strict=True)
        }
        return blank.Equations(terms, noise.tolist(), [blank.MIN_SPREAD] * len(names))


def _share_of_largest(squares: Floats) -> float:
    count = int(np.ceil(_FEW_ROWS * len(squares)))
    return float(np.sort(squares)[-count:].sum() / (squares.sum() + 1e-300))


def _nonlinearity(regression: Regression) -> str:
    """Describe a square, or a product in the row before, that the equation clearly lacks."""
    from scipy.special import chdtri

    equation, table, size = regression.equation, regression.table, regression.size
    terms = [(i, i, lag) for lag in range(1, _SQUARED_LAGS + 1) for i in range(size)]
    terms += [(i, j, 1) for i, j in combinations(range(size), 2) if size <= _MAX_FOR_PRODUCTS]
    firsts, seconds, lags = np.transpose(terms)
    products = table.lagged(equation.rows, firsts, lags) * table.lagged(
        equation.rows, seconds, lags
    )
    products, errors = equation.unexplained(products), equation.residuals
    shares = (errors @ products) ** 2 / ((products**2).sum(axis=0) * (errors @ errors) + 1e-300)
    shares *= equation.scores(products) > chdtri(1, _FALSE_ALARM / size / len(shares))
    if shares.max() < _NONLINEAR:
        return ""
    i, j, lag = terms[shares.argmax()]
    first, second, effect = (table.names[k] for k in (i, j, regression.effect))
    term = f"the square of {first}" if i == j else f"the product of {first} and {second}"
    return (
        f"{term}, {lag} row(s) earlier, would explain {shares.max():.0%} of the error in {effect}"
    )
