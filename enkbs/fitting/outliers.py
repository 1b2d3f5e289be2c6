"""The observations that a fitted model explains worst."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.errors import listing, warn
from enkbs.io.times.origin import shown_date

_LISTED = 3
_FALSE_ALARM = 1e-5
_FAR = 3.0  # standard deviations
_HEAVIER = 3.0  # a nonlinear filter's own tails may be so many times a Gaussian's
_STD_PER_MAD = 1.4826
_REMEDIES = {
    "gaussian": (
        "If they are outliers, give it `distribution: student, degrees: 4`; or, if there are many, "
        "`distribution: contaminated, share: 0.05`."
    ),
    "student": "If the rest are Gaussian, give it `distribution: contaminated, share: 0.05`.",
    "poisson": "If such counts are usual, give it `distribution: negative_binomial`.",
}


class Residual(NamedTuple):
    size: float  # in standard deviations
    column: str
    place: str

    def __str__(self) -> str:
        return f"{self.column} at {self.place} ({self.size:+.1f}σ)"


def worst_residuals(problems: Sequence[Problem], scores: Sequence[Floats]) -> list[Residual]:
    """`scores` has the standardised innovations of each record, by (row, column)."""
    found = []
    for number, (problem, table) in enumerate(zip(problems, scores, strict=True)):
        sizes = np.nan_to_num(np.abs(table), nan=-1.0).ravel()
        for cell in np.argpartition(-sizes, min(_LISTED, sizes.size - 1))[:_LISTED]:
            reading, j = divmod(int(cell), table.shape[1])
            run = problems[number].run or number + 1
            record = f" in the run {run}" if len(problems) > 1 else ""
            if sizes[cell] > 0:
                place = _when(problem, reading) + _where(problem, reading) + record
                found.append(Residual(table[reading, j], problem.roles.effects[j], place))
    return sorted(found, key=lambda one: -abs(one.size))[:_LISTED]


def warn_of_gross_residuals(problems: Sequence[Problem], scores: Sequence[Floats]) -> None:
    """Outliers inflate the fitted observation error, so judge them against the median instead."""
    for name, measurement in problems[0].model.measurements.items():
        own = [
            np.where(np.array(problem.roles.effects) == name, table, np.nan)
            for problem, table in zip(problems, scores, strict=True)
        ]
        sizes = np.abs(np.concatenate([table[np.isfinite(table)] for table in own]))
        if not (sizes.size and measurement.has_error):
            continue
        if gross := _count_gross(sizes):
            worst = listing(map(str, worst_residuals(problems, own)[:gross]))
            remedy = _REMEDIES.get(measurement.distribution, "Check them.")
            warn(
                f"{gross} of the {sizes.size} values of {name} lie far beyond the rest, so the "
                f"estimates may be off. The worst: {worst}. {remedy}"
            )


def _count_gross(sizes: Floats) -> int:
    """Count the outliers: the most values beyond any limit that a binomial test rejects."""
    from scipy.special import bdtrc, ndtr

    # The bulk of a few values may be narrow by chance.
    bulk = _STD_PER_MAD * np.median(sizes) * (1 + 2 / np.sqrt(sizes.size))
    far = np.sort(sizes[sizes > _FAR * max(bulk, 0.5)])[::-1]
    chances = bdtrc(np.arange(len(far)), sizes.size, _HEAVIER * 2 * ndtr(-far / max(bulk, 0.5)))
    return int(np.flatnonzero(chances < _FALSE_ALARM).max(initial=-1)) + 1


def _when(problem: Problem, reading: int) -> str:
    if "date" in problem.record.coords:
        return shown_date(problem.record["date"].values[problem.reading_layout.rows[reading]])
    return f"t = {problem.time_of(reading):g}"


def _where(problem: Problem, reading: int) -> str:
    names = problem.model.axes
    position = problem.readings(names)[reading] if names else ()
    return "".join(f", {name} = {x:g}" for name, x in zip(names, position, strict=True))
