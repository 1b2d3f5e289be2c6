"""The first problems of the cross-check. `make crosscheck` runs many more, on other seeds."""

import warnings

import numpy as np
import pytest
from crosscheck import judging, linear

from enkbs import EnkbsWarning


def test_a_hundred_random_problems_are_right_or_say_why_not():
    verdicts = [judging.check(seed) for seed in range(100)]
    wrong = [str(one) for one in verdicts if one.outcome == judging.SILENTLY_WRONG]
    assert not wrong, "\n".join(wrong)
    # Of so few, 10 or more would be flagged once in 150 samples if the true share were 4%.
    flagged = [str(one) for one in verdicts if one.outcome != judging.RIGHT]
    assert len(flagged) < 10, "\n".join(flagged)


@pytest.mark.parametrize(
    ("shift", "message", "outcome"),
    [
        (0.05, "", judging.RIGHT),
        (0.05, "The cause.", judging.FALSE_ALARM),
        (0.2, "The cause.", judging.EXPLAINED),
        (0.2, "Something else.", judging.SILENTLY_WRONG),
        (0.2, "", judging.SILENTLY_WRONG),
        (np.nan, "", judging.SILENTLY_WRONG),
    ],
)
def test_the_judge_tells_the_outcomes_apart(shift, message, outcome):
    posed = linear.draw(np.random.default_rng(0))

    def solve():
        if message:
            warnings.warn(message, EnkbsWarning, stacklevel=1)
        return {stage: (mean + shift * std, std) for stage, (mean, std) in posed.expected.items()}

    rigged = posed._replace(solve=solve, true_reasons=("The cause.",))
    assert judging.judge(rigged).outcome == outcome


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        pytest.param(
            101746, "deterministic", id="a fast variable follows a forcing down to its rounding"
        ),
        pytest.param(102348, "linear", id="a long interval follows two very short ones"),
        pytest.param(
            202021, "deterministic", id="tiny steps at a large time must not make the clock drift"
        ),
        pytest.param(300088, "linear", id="a fast variable follows a narrow bump at a large time"),
        pytest.param(300183, "linear", id="a rejected step must not be rounded up to itself"),
        pytest.param(
            300616,
            "deterministic",
            id="observations resolve less than 1e-8 of a fast variable's value",
        ),
        pytest.param(401510, "linear", id="a noise fades just before a sharp observation"),
        pytest.param(401051, "linear", id="a pulse of noise begins below the state's rounding"),
    ],
)
def test_problems_that_need_very_short_steps(seed, kind):
    assert judging.check(seed, kind).outcome == judging.RIGHT


def test_the_check_judges_the_run_itself_on_a_record_with_an_empty_row():
    assert judging.check(402912, "scalar").outcome == judging.EXPLAINED
