"""The filter's likelihood of some records, as a smooth function of the model's parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from enkbs.assimilation.algebra.scales import by_field
from enkbs.assimilation.analysis.innovations import Innovations
from enkbs.assimilation.forecast.drift import cut_into_pieces
from enkbs.assimilation.likelihood import Run, Wanted, joined
from enkbs.assimilation.plan.ensemble_size import choose_for_fit, refined
from enkbs.assimilation.plan.integrator import (
    choose_field_integrator,
    keep_implicit_if_stiff,
    retry_if_stiff,
    with_stable_steps,
)
from enkbs.assimilation.plan.stages import (
    Plan,
    make_plan,
    with_fewest_members,
    with_stiff_integrator,
)
from enkbs.assimilation.problem.linearity import off_zero
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.filter import Choices, Filter
from enkbs.base.arrays import Floats
from enkbs.base.settings import Settings
from enkbs.errors import InputError
from enkbs.models.forcing_parts import discontinuous_parts
from enkbs.models.model import Model

_FIRST_STEPS = 2 * 10**7  # room for a run of which nothing is known yet
_MORE_STEPS = 20  # times those of the last run; a trial that needs more is hopeless
_ANNEALING_STEPS, _ANNEALING_LIMIT = 2, 500  # in an interval: of noise, and of a stiff drift
_NUDGE, _QUADRATURE_NUDGE, _ROUGH_NUDGE = 1e-4, 1e-3, 0.05
_SUITED = 1.3  # a factor, by which a length or the best radius may differ from what was planned
_AT_A_JUMP = 1e-5  # a step, as a share of its interval


class FilterLikelihood:
    """Every run draws the same normals. If there are members enough, they are antithetic variates,
    and they are resampled after each analysis.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        wanted: Wanted,
        key: np.uint64,
        settings: Settings | None = None,
    ) -> None:
        self.is_gaussian = all(problem.is_gaussian for problem in problems)
        self.problems = problems
        self.wanted = wanted
        self.settings = settings or choose_for_fit(problems[0], wanted)
        self.key = key
        # Antithetic variates have no skew, which is most of a small ensemble's error.
        size = problems[0].model.size
        if problems[0].model.delays:
            size = problems[0].expanded().model.size
        self.paired = self.settings.radius is None and self.settings.members > 4 * size
        self.plans = [self._plan(problem, number) for number, problem in enumerate(problems)]
        model = problems[0].model
        # Steps that were fitted round a jump are wrong once the parameters have moved it.
        moving = {*model.variables, *model.unknowns}
        self.smooth = not any(part.names & moving for part in discontinuous_parts(model))
        # A plan holds the inputs, which move with the parameters of their delays.
        of_inputs = (one for one in model.delays if one.source.text in model.inputs)
        self.inputs_move = any(part and part.names & moving for one in of_inputs for part in one)
        self.smooth &= not self.inputs_move
        self.repeatable = model.step_function is None

    @property
    def nudge(self) -> float:
        if not self.smooth:
            return _ROUGH_NUDGE
        return _NUDGE if self.is_gaussian else _QUADRATURE_NUDGE

    def on(self, problems: Sequence[Problem]) -> "FilterLikelihood":
        return FilterLikelihood(problems, self.wanted, self.key, self.settings)

    def suited_to(self, values: Mapping[str, float]) -> "FilterLikelihood":
        if self.paired or self.problems[0].model.grid is None:
            return self
        old = self.problems[0].model
        problems = [one.with_model(old.with_parameters(**values)) for one in self.problems]
        settings = choose_for_fit(problems[0], self.wanted)
        unknown = (name for name in old.length_names & values.keys() if old.parameters[name] > 0)
        lengths = [values[name] / old.parameters[name] for name in unknown]
        changes = np.append(lengths, _radius_ratios(old, settings, self.settings))
        if np.abs(np.log(changes)).max() < math.log(_SUITED):
            return self
        return FilterLikelihood(problems, self.wanted, self.key, settings)

    def refined(self) -> "FilterLikelihood":
        if self.settings.radius is None:
            return self
        settings = refined(self.problems[0], self.settings, self.wanted)
        return FilterLikelihood(self.problems, self.wanted, ~self.key, settings)

    def run(
        self,
        values: Mapping[str, float],
        extra: Floats,
        like: Run | None = None,
        follow: bool = False,
    ) -> Run:
        model = self.problems[0].model.with_parameters(**values)
        earlier = like.choices if like else [None] * len(self.problems)
        problems = [problem.with_model(model) for problem in self.problems]
        plans = map(self._plan, problems, range(len(problems))) if self.inputs_move else self.plans
        runs = [
            self._run_one(problem.expanded(), plan, extra, before, follow)
            for problem, plan, before in zip(problems, plans, earlier, strict=True)
        ]
        filters, sizes, choices = zip(*runs, strict=True)
        found = [one.innovations for one in filters]
        return Run(
            log_densities=joined(one.log_density for one in found),
            residuals=joined(one.residual for one in found),
            variances=joined(one.variance for one in found),
            predictions=np.empty(0) if self.is_gaussian else joined(map(_predictions, found)),
            scores=lambda mildest: joined(
                one.placed(mildest).standardised(slice(None)) for one in filters
            ),
            sizes=np.max(sizes, axis=0)[: len(extra)],
            choices=choices,
        )

    def _run_one(
        self, problem: Problem, plan: Plan, extra: Floats, before: Choices | None, follow: bool
    ) -> tuple[Filter, Floats, Choices]:
        extra = np.pad(extra, (0, len(problem.model.variables) - len(extra)))
        plan = plan if extra.any() else with_fewest_members(plan, problem)
        plan = _with_steps(plan, problem, before, follow)
        run = partial(
            _filter, problem, extra=extra, before=before, follow=follow, smooth=self.smooth
        )
        found = retry_if_stiff(run, plan, problem)
        if not self.repeatable:
            again = run(plan)[0].innovations
            if not np.array_equal(again.residual, found[0].innovations.residual, True):
                raise InputError(
                    "The step gives other numbers each time that it is run, so the likelihood has "
                    "no slope to follow. Give it an argument `rng`, and draw its random numbers "
                    "from that; or leave them out, and give the model `noise`."
                )
            self.repeatable = True
        if not follow and _has_hidden_jump(problem, plan, found[2]):
            self.smooth = False
        return found

    def _plan(self, problem: Problem, number: int) -> Plan:
        generic = problem.with_model(off_zero(problem.model)).expanded()
        plan = make_plan(generic, self.settings, self.key ^ np.uint64(number), self.paired)
        return replace(plan, resample_after=0.0) if self.paired else plan


def _radius_ratios(model: Model, new: Settings, old: Settings) -> Floats:
    """Return each new radius over the old one. The ratio is infinite if only one is localized."""
    if not (new.radius and old.radius):
        return np.array([np.inf if new.radius or old.radius else 1.0])
    fields = ~model.is_scalar
    return np.ravel(by_field(model, new.radius)[fields] / by_field(model, old.radius)[fields])


def _with_steps(plan: Plan, problem: Problem, before: Choices | None, follow: bool) -> Plan:
    """Start with the integrator that the previous run ended with, if that still suits the model."""
    end = before.end if before else None
    if before and follow:
        plan = with_stiff_integrator(plan, problem) if before.stiff else plan
    elif before and before.stiff and not problem.model.grid:
        plan = keep_implicit_if_stiff(plan, problem, before.end)
    else:
        plan = choose_field_integrator(plan, problem, end)
    return with_stable_steps(plan, problem, end)


def _filter(
    problem: Problem, plan: Plan, extra: Floats, before: Choices | None, follow: bool, smooth: bool
) -> tuple[Filter, Floats, Choices]:
    points = len(problem.time)
    room = _MORE_STEPS * (before.schedule.sizes.size + points + 500) if before else _FIRST_STEPS
    limit = room + _MORE_STEPS * points
    if plan.method.implicit and extra.any():
        # Annealing needs no exact noise, and is not worth following to where the model blows up.
        plan = replace(plan, method=plan.method._replace(substeps=_ANNEALING_STEPS, shortest=0.0))
        limit = min(limit, _ANNEALING_LIMIT * points)
    elif extra.any() and (extra >= problem.model.noise_sizes).all():
        plan = replace(plan, method=plan.method._replace(enough=_ANNEALING_STEPS))
    if before and plan.localized:  # other increments would draw other numbers, and so jump
        plan = replace(plan, method=plan.method._replace(increments=before.schedule.increments))
    if before and follow and smooth:
        plan = replace(plan, pieces=before.schedule.pieces)
    run = Filter(problem, plan, extra=extra, room=0 if follow else limit, limit=limit)
    if before and follow:
        run.follow(before, drift=smooth)
    tape = run.blank_tape(points)
    run.begin(tape)
    run.advance(0, points - 1, tape)
    if not math.isfinite(run.innovations.log_likelihood(problem)):
        raise run.innovations.impossible(problem)
    sizes = np.zeros(len(extra))
    if before and follow:
        return run, sizes, before
    found = tape.estimates
    squares = np.zeros(problem.model.size)
    squares[plan.estimated] = found.mean.var(axis=0) + found.variance.mean(axis=0)
    sizes = np.sqrt(squares.reshape(len(extra), -1).mean(axis=1))
    return run, sizes, run.choices()


def _predictions(found: Innovations) -> Floats:
    """Only their changes count, so for a Gaussian record the residuals will do."""
    return found.given[..., 0] if found.given.size else -found.residual


def _has_hidden_jump(problem: Problem, plan: Plan, choices: Choices) -> bool:
    """Detect a jump of a Python function between two rows, which parameters may move.

    A jump in the state shows only by the short steps that it forces. The first are short anyway.
    """
    for jumps, _ in plan.breakpoints.of_functions:
        if len(cut_into_pieces(problem.time, jumps).edges) > len(problem.time):
            return True
    firsts, sizes = choices.schedule.firsts, choices.schedule.sizes
    if problem.model.equations is not None or choices.stiff or len(firsts) < 3:
        return False
    shortest = np.minimum.reduceat(sizes, firsts[2:])
    return bool((shortest < _AT_A_JUMP * np.diff(problem.time)[1:]).any())
