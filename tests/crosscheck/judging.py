"""Draw the problem of a seed, run the library on it, and say how that came out."""

import warnings
from typing import NamedTuple

import numpy as np

from crosscheck import deterministic, linear, maps, scalar
from enkbs import EnkbsError, EnkbsWarning

DRAWS = {
    "linear": linear.draw,
    "deterministic": deterministic.draw,
    "scalar": scalar.draw,
    "experiment": linear.draw_experiment,
    "map": maps.draw,
}
# Seeds take these in turn.
KINDS = "linear", "deterministic", "scalar", "linear", "scalar", "experiment", "map"
RIGHT, FALSE_ALARM = "right", "right, with a warning"
EXPLAINED, SILENTLY_WRONG = "off, with the true reason", "silently wrong"
OUTCOMES = RIGHT, FALSE_ALARM, EXPLAINED, SILENTLY_WRONG
GAUSSIAN_TOLERANCE, OTHER_TOLERANCE = 0.1, 0.25  # standard deviations


class Verdict(NamedTuple):
    seed: int
    kind: str
    outcome: str
    distance: float  # in standard deviations; infinite after an error
    description: str
    messages: list

    def __str__(self):
        said = "".join(f"\n    {message}" for message in self.messages)
        return f"Seed {self.seed} is {self.outcome} ({self.distance:.2f}): {self.description}{said}"


def check(seed, kind=None):
    kind = kind or KINDS[seed % len(KINDS)]
    return judge(DRAWS[kind](np.random.default_rng(seed)), seed, kind)


def judge(posed, seed=0, kind=""):
    """A warning or an error that blames something else leaves a wrong answer unexplained."""
    distance, messages = np.inf, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnkbsWarning)
        try:
            distance = _distance(posed, posed.solve())
        except EnkbsError as error:
            messages.append(str(error))
    messages += [str(one.message) for one in caught if one.category is EnkbsWarning]
    if distance <= (GAUSSIAN_TOLERANCE if posed.is_gaussian else OTHER_TOLERANCE):
        outcome = FALSE_ALARM if messages else RIGHT
    else:
        explained = any(reason in message for reason in posed.true_reasons for message in messages)
        outcome = EXPLAINED if explained else SILENTLY_WRONG
    return Verdict(seed, kind, outcome, distance, posed.description, messages)


def _distance(posed, found):
    """The error of a mean or of a spread: at the worst time if Gaussian, and otherwise its RMS."""
    worst = []
    for stage, expected in posed.expected.items():
        errors = np.abs(np.subtract(found[stage], expected)) / np.hypot(
            expected[1], posed.yardstick
        )
        worst.append(errors.max() if posed.is_gaussian else np.sqrt((errors**2).mean(axis=1)).max())
    return float(np.nan_to_num(np.max(worst), nan=np.inf))
