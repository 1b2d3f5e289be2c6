"""The filter's likelihood of some records, as a smooth function of the model's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.ensemble import Ensemble, blank_course
from enkbs.assimilation.robust.innovations import contradictions, log_likelihood
from enkbs.assimilation.robust.plan import Plan, make_plan, retuned
from enkbs.assimilation.robust.structures import Course
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.fitting.space import off_zero
from enkbs.kernels.simd import padded
from enkbs.models.model import Model

_FIRST_STRIDES = 2 * 10**7  # room for a run of which nothing is known yet
_MORE_STRIDES = 20  # times those of the last run; a trial that needs more is hopelessly stiff
# For a nonlinear model without noise, whose filter must also hold under wrong values. Beside a
# noise, it would pass for some of that.
_RELAXATION = 0.1


class Run(NamedTuple):
    """One pass of the filter through all the records."""

    log_likelihood: float
    residuals: Floats  # e, for every cell of every record in turn
    variances: Floats  # s; 0 or NaN where there was nothing to learn
    courses: list[Course]
    sizes: Floats  # by variable, the spread of its estimates; 0 if a course was followed


def fewest_members(model: Model) -> int:
    """Opposite pairs enough to whiten every variable and its noise."""
    return padded(4 * len(model.variables) + 1)


class Likelihood:
    """Every run draws the same normals, in opposite pairs, and redraws after each update."""

    def __init__(self, problems: Sequence[Problem], settings: Settings, key: np.uint64) -> None:
        self.problems = problems
        self.model = problems[0].model
        self.settings = settings
        self.key = key
        self.plans = [self._plan(problem, number) for number, problem in enumerate(problems)]

    def on(self, problems: Sequence[Problem]) -> "Likelihood":
        """The same for other records, or for another model of them."""
        return Likelihood(problems, self.settings, self.key)

    def run(
        self,
        values: Mapping[str, float],
        extra: Floats,
        like: Run | None = None,
        follow: bool = False,
    ) -> Run:
        """With these parameters and `extra` noise. It may `follow` the course of a run `like` it.

        Raises an `EnkbsError` where the likelihood is not defined.
        """
        model = self.model.with_parameters(**values)
        runs = []
        for number, problem in enumerate(self.problems):
            before = like.courses[number] if like else None
            course = before if before and follow else _room_for(problem, before)
            runs.append(_filter(problem.with_model(model), self.plans[number], extra, course))
        return Run(
            log_likelihood=sum(run.log_likelihood for run in runs),
            residuals=np.concatenate([run.residuals for run in runs]),
            variances=np.concatenate([run.variances for run in runs]),
            courses=[run.courses[0] for run in runs],
            sizes=np.max([run.sizes for run in runs], axis=0),
        )

    def _plan(self, problem: Problem, number: int) -> Plan:
        carried = problem.model.rows(problem.estimated())
        # Away from 0, where a guess would hide that the model is not linear.
        generic = problem.with_model(off_zero(problem.model))
        plan = make_plan(generic, self.settings, carried, self.key ^ np.uint64(number))
        relaxation = _RELAXATION if plan.options.relaxation and generic.model.is_silent else 0.0
        return plan._replace(options=plan.options._replace(mirrored=True, relaxation=relaxation))


def _room_for(problem: Problem, before: Course | None) -> Course:
    points = len(problem.time)
    strides = _MORE_STRIDES * (before.strides.size + 500) if before else _FIRST_STRIDES
    room = strides + _MORE_STRIDES * points  # for intervals that were hopped
    return blank_course(points, room, limit=room)


def _filter(problem: Problem, plan: Plan, extra: Floats, course: Course) -> Run:
    ensemble = Ensemble(problem, retuned(plan, problem, extra), course)
    tape = ensemble.blank_tape(len(problem.time))
    ensemble.begin()
    ensemble.advance(0, len(problem.time) - 1, tape)
    report = ensemble.report
    total = log_likelihood(problem, plan, report)
    if not math.isfinite(total):
        raise _impossible(problem, ensemble)
    sizes = np.zeros(len(extra))
    if not course.given:
        sizes[plan.options.carried] = np.sqrt(tape.mean.var(axis=0) + tape.variance.mean(axis=0))
        used = course.strides[: ensemble.cursor].copy()
        course = course._replace(given=True, strides=used, limit=used.size)
    return Run(total, report.residual.ravel(), report.variance.ravel(), [course], sizes)


def _impossible(problem: Problem, ensemble: Ensemble) -> InputError:
    wrong = np.argwhere(contradictions(problem, ensemble.report))
    if not wrong.size:
        return InputError(
            "The likelihood of the record is too small to compute. Check the guesses."
        )
    k, j = wrong[0]
    return InputError(
        f"The model leaves no doubt of {problem.roles.effects[j]} at t = {problem.time[k]:g}, yet "
        "the record differs. Give the variable noise, or the column an error under "
        "`measurements`; either may be an unknown parameter."
    )
