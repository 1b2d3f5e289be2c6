"""Test links by regressing each series on the past of all: Granger's test, with robust errors.

An equation has the last few rows of every series, as many as Hannan and Quinn's criterion asks for,
and any single earlier lags that a scan finds. Its errors are those of MacKinnon and White's HC3,
which allow for a variance that changes with time.
"""

import math
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.graph.even_rows import MAX_LAG, EvenRows

_MAX_ORDER = 10
_ROWS_PER_REGRESSOR = 5  # for an order above 1
_MIN_ROWS_PER_REGRESSOR, _MIN_ROWS = 3, 30
_USABLE_SHARE = 0.5
_ROWS_PER_LAG = 10
_SCAN_SHARE = 0.25  # of a link's level that is spent on the scan
_SCAN_LEVEL = 0.05  # the chance that the scan adds a false lag of the series itself, or of another
_MAX_SCANNED = 12
_CLEAR, _NOT_ZERO = 3.0, 2.0  # standard errors, for the first of several lags and for their sum
_RIDGE = 1e-10  # relative; it keeps a series that follows exactly from the others solvable


class Lags(NamedTuple):
    """The regressors of an equation, by their series and their lag in rows."""

    series: Integers
    lags: Integers

    def plus(self, series: int, lag: int) -> "Lags":
        return Lags(np.append(self.series, series), np.append(self.lags, lag))


class Equation:
    """It regresses one series on these `lags` and the `known` columns, such as a constant."""

    def __init__(
        self, table: EvenRows, effect: int, rows: Integers, lags: Lags, known: Floats
    ) -> None:
        self.rows, self.lags = rows, lags
        design = np.hstack([table.lagged(rows, *lags), known[rows]])
        whitening = _whitening(design)
        self.basis = design @ whitening  # orthonormal
        self.influence = self.basis @ whitening.T  # of each row on each coefficient
        target = table.values[rows, effect]
        self.coefficients = target @ self.influence
        self.residuals = target - design @ self.coefficients
        leverage = (self.basis**2).sum(axis=1)
        self.errors = self.residuals / (1 - leverage).clip(_RIDGE)  # as if each row were left out
        self.freedom = len(rows) - design.shape[1]

    def p_value(self, tested: Flags) -> float:
        """Test that these lags are all needless.

        The covariance comes from the residuals without them, as in a score test. With the full
        equation's residuals, three times as many unlinked records got a link as the level allows.
        """
        from scipy.special import fdtrc

        at = np.flatnonzero(tested)
        influence, coefficients = self.influence[:, at], self.coefficients[at]
        explained = influence @ np.linalg.lstsq(influence.T @ influence, coefficients)[0]
        weighted = influence * (self.errors + explained)[:, None]
        statistic = coefficients @ np.linalg.lstsq(weighted.T @ weighted, coefficients)[0]
        return float(fdtrc(len(at), self.freedom, statistic / len(at)))

    def lag_and_sign(self, tested: Flags) -> tuple[int, int]:
        """Return the first of these lags that has a clear effect, and the sign of their sum.

        Each lag is tested with the earlier ones held at 0. The sum gives the steady response. Its
        sign counts if the sum is clearly not 0 or the first lag agrees, and is 0 otherwise.
        """
        at = np.flatnonzero(tested)
        at = at[np.argsort(self.lags.lags[at])]
        weighted = self.influence[:, at] * self.errors[:, None]
        scale = np.linalg.norm(weighted) + 1e-300
        ratios = self.coefficients[at] / scale @ _whitening(weighted / scale)
        first = (np.abs(ratios) >= min(_CLEAR, np.abs(ratios).max())).argmax()
        total = self.coefficients[at].sum()
        is_clear = abs(total) > _NOT_ZERO * np.linalg.norm(weighted.sum(axis=1))
        sign = np.sign(total) if is_clear or total * ratios[first] > 0 else 0
        return int(self.lags.lags[at[first]]), int(sign)

    def unexplained(self, columns: Floats) -> Floats:
        """Remove from further regressors what the present ones explain of them."""
        return columns - self.basis @ (self.basis.T @ columns)

    def scores(self, columns: Floats) -> Floats:
        """Return the robust χ² statistic for adding each of these columns alone."""
        columns = self.unexplained(columns)
        variances = (self.residuals * self.errors) @ columns**2
        return np.asarray((self.residuals @ columns) ** 2 / (variances + _RIDGE))


def lack_of_rows(table: EvenRows, known: int) -> str:
    """Say why the record allows no regression with so many `known` columns, or return ""."""
    needed = max(_MIN_ROWS_PER_REGRESSOR * (len(table.names) + known), _MIN_ROWS)
    for effect, name in enumerate(table.names):
        rows, values = len(table.rows_for(effect, 1)), table.present[:, effect].sum()
        if values > needed and rows < _USABLE_SHARE * values:
            return f"too many values are missing or unevenly spaced, so most of {name} is unusable"
        if rows < needed:
            return f"{name} has {rows} usable rows, and {len(table.names)} series need {needed}"
    return ""


class Regression:
    """It regresses one series. `known` has the further columns, with the records' shifts first."""

    def __init__(self, table: EvenRows, known: Floats, effect: int) -> None:
        self.table, self.known, self.effect = table, known, effect
        self.size = len(table.names)
        self.order = self._choose_order()
        self.equation = self._scan()

    def test(self, cause: int) -> tuple[float, int, int]:
        """Return a link's p-value, which allows for the scan, with its lag and its sign."""
        equation, order = self.equation, self.order
        series, lags = equation.lags
        recent, scanned = (series == cause) & (lags <= order), (series == cause) & (lags > order)
        p_value = equation.p_value(recent) / (1 - _SCAN_SHARE)
        if scanned.any():
            weights = self._weights(len(equation.rows))[lags[scanned] - order - 1]
            p_value = min(p_value, equation.p_value(scanned) / weights.prod() / _SCAN_SHARE)
        return min(p_value, 1.0), *equation.lag_and_sign(series == cause)

    def p_value_of_levels(self) -> float:
        """Test that the series has the same level in all the records."""
        shifts = np.repeat([False, True], [len(self.equation.lags.lags), self.table.records - 1])
        return self.equation.p_value(shifts) if shifts.any() else 1.0

    def _recent(self, order: int) -> Lags:
        return Lags(np.tile(range(self.size), order), np.repeat(range(1, order + 1), self.size))

    def _choose_order(self) -> int:
        """Compare the orders on the same rows. The columns are nested, so one fit serves all."""
        table, effect = self.table, self.effect
        count = len(table.rows_for(effect, 1))
        most = int(np.clip(count // (_ROWS_PER_REGRESSOR * self.size), 1, _MAX_ORDER))
        while most > 1 and len(table.rows_for(effect, most)) < 0.75 * count:
            most -= 1
        rows = table.rows_for(effect, most)
        design = np.hstack([self.known[rows], table.lagged(rows, *self._recent(most))])
        target = table.values[rows, effect]
        explained = ((target @ design @ _whitening(design)) ** 2).cumsum()
        columns = self.known.shape[1] + self.size * np.arange(1, most + 1)
        left = np.maximum(target @ target - explained[columns - 1], _RIDGE * len(rows))
        penalty = 2 * math.log(math.log(len(rows))) * columns / (len(rows) - columns - 1)
        return int((np.log(left) + penalty).argmin()) + 1

    def _weights(self, rows: int) -> Floats:
        """Share out the scan's level among the lags beyond the order. Short ones get more."""
        weights = 1 / np.arange(self.order + 1, min(MAX_LAG, rows // _ROWS_PER_LAG) + 1)
        return np.asarray(weights / weights.sum())

    def _scan(self) -> Equation:
        """Add the most significant earlier lag of any series, for as long as one passes."""
        from scipy.special import chdtri

        effect, order = self.effect, self.order
        rows = self.table.rows_for(effect, order)
        equation = Equation(self.table, effect, rows, self._recent(order), self.known)
        weights = self._weights(len(rows))
        lags = order + 1 + np.arange(len(weights))
        shares = np.where(np.arange(self.size) == effect, 1, 1 / (self.size - 1))
        bars = chdtri(1, _SCAN_LEVEL * np.outer(shares, weights))
        for _ in range(_MAX_SCANNED if len(lags) else 0):
            scores = [equation.scores(self.table.lagged(rows, i, lags)) for i in range(self.size)]
            if (excess := scores - bars).max() <= 0:
                break
            series, best = divmod(int(excess.argmax()), len(lags))
            more = equation.lags.plus(series, int(lags[best]))
            equation = Equation(self.table, effect, rows, more, self.known)
        return equation


def _whitening(design: Floats) -> Floats:
    """Return the upper triangle that makes the columns orthonormal, one after the other."""
    from scipy.linalg import solve_triangular

    gram = design.T @ design
    root = np.linalg.cholesky(gram + _RIDGE * len(design) * np.eye(len(gram)))
    return np.asarray(solve_triangular(root, np.eye(len(gram)), lower=True).T)
