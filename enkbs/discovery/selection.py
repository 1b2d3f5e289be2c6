"""Stepwise selection of terms, on a Gaussian approximation of the likelihood.

Dropping a term costs its Wald statistic θ²/var(θ), which is twice the loss of log-likelihood, and
gains a fixed penalty, its bar. Neither depends on the record's step.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats, Integers
from enkbs.fitting.scoring import Derivatives
from enkbs.fitting.uncertainty import invert

_FALSE_TERM = 0.01  # the probability that any absent term passes its bar


def bars_for(candidates: int, degrees: Floats, variables: int) -> Floats:
    """Return Bonferroni's limit, plus the cost of naming a variable for each further factor."""
    from scipy.special import chdtri

    least = chdtri(1, _FALSE_TERM / max(candidates, 1))
    return least + 2 * np.log(variables + 1) * np.maximum(degrees - 1, 0)


class Belief(NamedTuple):
    """A Gaussian approximation of the likelihood of the parameters.

    The matrices lose the rows and columns of dropped terms, so a sparse model costs little.
    """

    mean: Floats
    kept: Integers  # in increasing order, the parameters that the matrices have
    covariance: Floats
    freedom: Floats  # like the covariance, but of the constraints alone: 0 for what they fix
    cost: float = 0.0  # of the terms that are dropped

    def without(self, dropped: Sequence[int]) -> "Belief":
        """Condition on these parameters being 0."""
        gone = np.searchsorted(self.kept, list(dropped))
        rest = np.delete(np.arange(len(self.kept)), gone)
        covariance, pulls = _conditioned(self.covariance, gone, rest, self.mean[self.kept[gone]])
        mean = np.zeros_like(self.mean)
        mean[self.kept[rest]] = (self.mean[self.kept] - self.covariance[:, gone] @ pulls)[rest]
        freedom = _conditioned(self.freedom, gone, rest, np.zeros(len(gone)))[0]
        cost = self.cost + float(self.mean[self.kept[gone]] @ pulls)
        return Belief(mean, self.kept[rest], covariance, freedom, cost)

    def without_all_but_each(self, dropped: Sequence[int]) -> Iterator[tuple[int, "Belief"]]:
        """Yield each term with the belief in which only the others are 0. Halves share work."""
        if len(dropped) == 1:
            yield dropped[0], self
        elif dropped:
            first, second = dropped[: len(dropped) // 2], dropped[len(dropped) // 2 :]
            yield from self.without(second).without_all_but_each(first)
            yield from self.without(first).without_all_but_each(second)

    @property
    def significance(self) -> Floats:
        """This is the Wald statistic θ²/var(θ), or NaN for a parameter that is fixed."""
        free = self.freedom.diagonal() > 1e-9
        variance = np.maximum(self.covariance.diagonal(), 1e-300)
        result = np.full(len(self.mean), np.nan)
        result[self.kept[free]] = self.mean[self.kept[free]] ** 2 / variance[free]
        return result


def laplace(values: Floats, information: Floats, directions: Floats, free: Flags | bool) -> Belief:
    """Return the Gaussian about these values, with all but the `free` directions held."""
    at = np.flatnonzero(np.broadcast_to(free, len(information)))
    directions = directions[:, at]
    covariance = invert(information[np.ix_(at, at)])[0]
    covariance = directions @ covariance @ directions.T
    return Belief(values, np.arange(len(values)), covariance, directions @ directions.T)


def _conditioned(
    covariance: Floats, gone: Integers, rest: Integers, offsets: Floats
) -> tuple[Floats, Floats]:
    """Return the covariance of the `rest` given the others, and their precision times `offsets`."""
    scale = np.sqrt(covariance.diagonal()[gone])
    correlation = covariance[np.ix_(gone, gone)] / np.outer(scale, scale)
    cross = covariance[np.ix_(gone, rest)] / scale[:, None]
    solved = np.linalg.solve(correlation, np.column_stack([cross, offsets / scale]))
    return covariance[np.ix_(rest, rest)] - cross.T @ solved[:, :-1], solved[:, -1] / scale


def backward_elimination(
    belief: Belief, bars: Floats, spared: int | None = None
) -> tuple[list[int], Belief]:
    """Drop the term that is furthest under its bar, until all pass. Return those and the belief."""
    dropped: list[int] = []
    while True:
        excess = np.nan_to_num(belief.significance[: len(bars)], nan=np.inf) - bars
        if spared is not None:
            excess[spared] = np.inf
        if excess.min() >= 0:
            return dropped, belief
        dropped.append(int(excess.argmin()))
        belief = belief.without(dropped[-1:])


def forward_selection(derivatives: Derivatives, free: Sequence[int], bars: Floats) -> list[int]:
    """Add the term with the best score test, for as long as one passes its bar.

    The `free` parameters and the terms already added may follow each candidate. This works on the
    information and not on a `Belief`, since that of all the candidates together may be singular.
    """
    gradient, information = derivatives.gradient, derivatives.information
    added: list[int] = []
    while True:
        moving = [*free, *added]
        gains = invert(information[np.ix_(moving, moving)])[0] @ information[moving]
        left = information.diagonal() - (gains * information[moving]).sum(axis=0)
        left = np.maximum(left, 1e-6 * information.diagonal() + 1e-300)
        scores = (gradient - gradient[moving] @ gains) ** 2 / left
        excess = scores[: len(bars)] - bars
        excess[added] = -np.inf
        if excess.max() <= 0:
            return added
        added.append(int(excess.argmax()))


def best_subsets(
    belief: Belief, bars: Floats, start: Sequence[int]
) -> list[tuple[list[int], float]]:
    """Rank sets of terms to drop, and give each with how far it falls short of the best.

    Terms are dropped one by one, and then each is put back in turn, to see if others do better.
    """
    scores: dict[tuple[int, ...], float] = {}

    def complete(dropped: list[int], left: Belief, spared: int | None = None) -> None:
        further, left = backward_elimination(left, bars, spared)
        dropped = dropped + further
        scores[tuple(sorted(dropped))] = left.cost - bars[dropped].sum()

    complete([], belief)
    complete(list(start), belief.without(start))
    explored = set()
    while (best := min(scores, key=scores.__getitem__)) not in explored:
        explored.add(best)
        for term, left in belief.without_all_but_each(best):
            complete([other for other in best if other != term], left, spared=term)
    ranked = sorted(scores, key=scores.__getitem__)
    return [(list(subset), scores[subset] - scores[best]) for subset in ranked]
