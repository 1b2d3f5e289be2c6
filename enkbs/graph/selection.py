"""The equations whose links are to be tested: a library's terms, of which some are dropped."""

from typing import NamedTuple

import numpy as np

from enkbs.base.arrays import Flags, Floats
from enkbs.discovery.by_likelihood import search_terms
from enkbs.discovery.candidates import Candidates
from enkbs.discovery.selection import Belief, backward_elimination, forward_selection, laplace
from enkbs.fitting.scoring import UNLIMITED, Derivatives, FisherScoring, Optimum
from enkbs.fitting.search import Effort, make_optimiser, require_enough_values
from enkbs.fitting.space import Space

TOLERANCE = 0.05  # in the log-likelihood, for each fit
_MAX_COEFFICIENT = 5.0  # in standard units; a faster link cannot be told from this one
_ROUNDS, _ITERATIONS = 5, 25
_OPTIONAL_ODDS = 0.5  # the prior odds of all the optional terms of one link together
_OWN_LEVEL = 0.01  # the probability that an equation gains a false term that is no link


class Selected(NamedTuple):
    candidates: Candidates
    optimiser: FisherScoring
    optimum: Optimum
    kept: Flags  # by coefficient
    odds: Floats  # by coefficient, the prior odds that it is needed; infinite if it is always kept
    limit: float = np.inf  # on the size of a coefficient
    share: float = 1.0  # the prior weight that a link has none of the terms which were screened out

    def space(self, kept: Flags) -> Space:
        space = self.candidates.space(np.flatnonzero(~kept).tolist())
        limit = np.append(
            np.full(len(kept), self.limit), np.full(len(space.names) - len(kept), np.inf)
        )
        return space._replace(low=np.maximum(space.low, -limit), high=np.minimum(space.high, limit))

    def belief(self, free: Flags | bool = True) -> Belief:
        """Return the Gaussian approximation at the optimum, in the directions that are `free`."""
        directions, optimum = self.space(self.kept).directions, self.optimum
        return laplace(optimum.point.values, optimum.derivatives.information, directions, free)

    def refitted(self, kept: Flags) -> "Selected":
        space = self.space(kept)
        values = self.candidates.onto(self.optimum.point.values, np.flatnonzero(~kept).tolist())
        start = self.optimiser.start(space, values, self.optimum.point.extra)
        return self._replace(
            optimum=self.optimiser.maximise(space, start, TOLERANCE, _ITERATIONS), kept=kept
        )


def terms_of_link(candidates: Candidates, cause: str, effect: str) -> Flags:
    """Flag the coefficients of the terms in the effect's equation that read the cause."""
    found = np.zeros(candidates.shape, bool)
    reads = [cause in term.names for term in candidates.library.expressions]
    found[candidates.model.variables.index(effect)] = reads
    return found.ravel()


def from_library(candidates: Candidates, effort: Effort) -> Selected:
    """Choose the terms as `discover` does."""
    found = search_terms(candidates, effort._replace(stream=effort.stream.twin()))
    kept = found.fit.space.directions[: candidates.count].any(axis=1)
    kept |= found.fit.optimum.point.values[: candidates.count] != 0
    odds = np.full(candidates.count, 1 / candidates.shape[1])
    optimiser = make_optimiser(
        candidates.problems, effort._replace(iterations=UNLIMITED, progress=None), []
    )
    return Selected(candidates, optimiser, found.fit.optimum, kept, odds).refitted(kept)


def with_all_terms(candidates: Candidates, effort: Effort) -> Selected:
    """Fit every term of a linear library, in standard units.

    They all stay, so that a link is not credited with what a similar series could explain.
    """
    size = candidates.shape[0]
    values = candidates.values(candidates.first_coefficients)
    require_enough_values(candidates.problems, len(values))
    kept = np.ones(candidates.count, bool)
    selected = _started(candidates, values, kept, effort).refitted(kept)
    return selected._replace(share=(1 + _OPTIONAL_ODDS / size) ** -size)


def _started(candidates: Candidates, values: Floats, kept: Flags, effort: Effort) -> Selected:
    size = candidates.shape[0]
    optimiser = make_optimiser(candidates.problems, effort._replace(iterations=UNLIMITED), [])
    start = optimiser.start(candidates.space(), values, np.zeros(size))
    blank = Optimum(start, Derivatives(values, values, values), False, np.zeros(0, bool))
    odds = np.where(kept, np.inf, _OPTIONAL_ODDS / size)
    return Selected(candidates, optimiser, blank, kept, odds, _MAX_COEFFICIENT)


def bars_of_optional(size: int, optional: int, link_level: float) -> tuple[float, float]:
    """Return the χ² that an optional term must pass if it makes a link, and if it does not."""
    from scipy.special import chdtri

    of_link = link_level * _OPTIONAL_ODDS / size / np.exp(_OPTIONAL_ODDS)
    return float(chdtri(1, of_link)), float(chdtri(1, _OWN_LEVEL / optional))


def by_forward_selection(
    linear: Selected, candidates: Candidates, link_level: float, effort: Effort
) -> Selected:
    """Add any further terms that pass a score test. The library begins with the `linear` one."""
    variables, (size, terms) = candidates.model.variables, candidates.shape
    fixed, known = linear.candidates.shape[1], linear.optimum.point.values
    kept = np.tile(np.arange(terms) < fixed, size)
    reads = [term.names & set(variables) for term in candidates.library.expressions]
    is_link = np.array([bool(names - {name}) for name in variables for names in reads])
    bars = np.where(
        kept, 0.0, np.where(is_link, *bars_of_optional(size, terms - fixed, link_level))
    )

    values = np.zeros(len(candidates.names))
    values[np.append(kept, np.ones(len(values) - len(kept), bool))] = known
    selected = _started(candidates, values, kept, effort)
    selected = selected._replace(
        optimum=selected.optimum._replace(on_bound=linear.optimum.on_bound)
    )
    tried, full = kept.copy(), candidates.space()
    for _ in range(_ROUNDS):
        derivatives = selected.optimiser.evaluate(full, selected.optimum.point)
        free = selected.space(selected.kept).leaders[~selected.optimum.on_bound]
        added = forward_selection(derivatives, free.tolist(), np.where(tried, np.inf, bars))
        if not added:
            break
        tried[added] = True
        selected = selected.refitted(selected.kept | np.isin(range(len(kept)), added))
        if weak := backward_elimination(selected.belief(), bars)[0]:
            selected = selected.refitted(selected.kept & ~np.isin(range(len(kept)), weak))
    return selected if (selected.kept != kept).any() else linear
