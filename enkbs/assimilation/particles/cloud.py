"""One run of a bootstrap particle filter."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from enkbs.assimilation.analysis.gaussian import gaussian
from enkbs.assimilation.analysis.innovations import blank_innovations
from enkbs.assimilation.forecast.deferral import plan_deferral
from enkbs.assimilation.particles.angles import angle_periods, onto_one_turn
from enkbs.assimilation.particles.bridge import Bridge, exact_columns, finer_times
from enkbs.assimilation.particles.weights import Sensor
from enkbs.assimilation.plan.integrator import retry_if_stiff
from enkbs.assimilation.plan.stages import Plan, make_plan
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.robust.analysing import make_analyser
from enkbs.assimilation.robust.forecasting import Forecaster
from enkbs.assimilation.robust.initial_ensemble import draw_start, ensemble_for
from enkbs.assimilation.smoother.interface import Regression
from enkbs.assimilation.smoother.local import local_regression
from enkbs.base.arrays import Floats, Integers
from enkbs.base.settings import Settings
from enkbs.errors import DivergenceError
from enkbs.kernels.interfaces import linked
from enkbs.kernels.simd import padded

R = TypeVar("R")

_RESAMPLE_BELOW = 0.5  # the effective share of the particles
_ALLOWED = 1e-3  # of a spread, for a step of the drift to miss


class Options(NamedTuple):
    particles: int
    key: int
    substeps: int | None = None
    fineness: int = 1  # of the bridges
    placing: bool = False  # whether to find each value's place in its distribution


class Generation(NamedTuple):
    """The particles at one time of the record. The next generation overwrites `state`."""

    state: Floats
    weights: Floats  # they sum to 1
    parents: Integers | None  # in the generation before, if that was resampled


def with_cloud(use: Callable[["Cloud"], R], problem: Problem, options: Options) -> R:
    """Call `use` on a run, and once more if the model proves stiff."""
    inner = problem
    if exact := exact_columns(problem.expanded()):
        record = problem.record.reindex(time=finer_times(problem, options.fineness))
        inner = Problem(problem.model, record, problem.roles.observed)
    inner = inner.expanded()
    plan = make_plan(inner, Settings(members=padded(options.particles)), np.uint64(options.key))
    deferral = plan_deferral(inner, [])
    deferral.onset[plan.sensors.row[plan.sensors.exact]] = -np.inf  # the bridges add that noise
    substeps = options.substeps or (1 if exact else None)
    plan = replace(
        plan,
        method=plan.method.loosen_tolerance(_ALLOWED)._replace(substeps=substeps),
        may_switch=plan.may_switch and not exact,
        deferral=deferral,
        distribution=gaussian,  # the analysis is only asked how exact the forecast must be
    )
    rows = inner.time.searchsorted(problem.time)
    return retry_if_stiff(lambda plan: use(Cloud(inner, plan, rows, options)), plan, inner)


class Cloud:
    """It iterates over the generations at these `rows` of the problem."""

    def __init__(self, problem: Problem, plan: Plan, rows: Integers, options: Options) -> None:
        self.problem = problem
        self.rows = rows
        self.options = options
        self.sensors = sensors = plan.sensors
        self.plan = plan
        self.ensemble = ensemble_for(problem, plan)
        self.forecaster = Forecaster(problem, plan, self.ensemble)
        self.analyser = make_analyser(problem, plan, self.ensemble, blank_innovations(problem))
        self.generator = np.random.default_rng([options.key, 1])
        exact = np.array(problem.roles.effects)[sensors.exact].tolist()
        self.bridges = [Bridge(problem, column, self.generator) for column in exact]
        self.inputs = problem.reading_inputs()
        self.correlation = problem.error_regression()
        self.periods = angle_periods(problem)
        self.log_likelihood = 0.0
        self.fewest = float(plan.members)  # effective particles, at any time
        self.places = np.full(sensors.values.shape, np.nan)  # by (reading, sensor)

    def __iter__(self) -> Iterator[Generation]:
        state, sensors = self.ensemble.state, self.sensors
        count = state.shape[1]
        no_smoother = linked(
            local_regression(self.ensemble, self.plan.estimated[:0], 0), Regression
        )
        draw_start(self.problem, self.plan, self.ensemble)
        for bridge in self.bridges:
            if np.isfinite(bridge.values[0]):
                state[bridge.row] = bridge.values[0]
        logs = np.full(count, -math.log(count))
        parents = None
        for point, row in enumerate(self.rows):
            with np.errstate(all="ignore"):
                for k in range(self.rows[point - 1] + 1 if point else 1, row + 1):
                    before = [bridge.intensity(state, k - 1, k) for bridge in self.bridges]
                    self.forecaster.advance(self.analyser.stage, no_smoother, k)
                    for bridge, intensity in zip(self.bridges, before, strict=True):
                        logs += bridge.add_noise(state, k, intensity)
                        state[bridge.row] = state[bridge.row].clip(*self._limits[:, bridge.row])
                forecast = {i: np.einsum("i,i", _shares(logs), state[i]) for i in self.periods}
                self._weigh(logs, point)
                weights = self._normalised(logs, row)
            for i, period in self.periods.items():
                onto_one_turn(state[i], weights, period, forecast[i])
            state[sensors.total_rows[sensors.restarts[row]]] = 0.0
            effective = 1 / float(np.einsum("i,i", weights, weights))
            self.fewest = min(self.fewest, effective)
            if point:
                yield Generation(state, weights, parents)
            parents = None
            if effective < _RESAMPLE_BELOW * count:
                parents = self._resample(weights)
                logs[:] = -math.log(count)
            if not point:
                if parents is not None:
                    self._redraw_unseen()
                yield Generation(state, np.exp(logs), None)
                parents = None

    def run(self) -> float:
        """Return the log-likelihood."""
        for _ in self:
            pass
        return self.log_likelihood

    def places_at_rows(self) -> Floats:
        """Return each observation's quantile as a standard normal, by (reading, sensor)."""
        return self.places[self.problem.reading_layout.select(self.rows)[1]]

    def given(self, row: int) -> dict[str, Any]:
        """Return what an expression may read of the particles now, at this row."""
        model = self.problem.model
        rows = dict(zip(model.row_names, self.ensemble.state, strict=True))
        return {"t": self.problem.time[row], **model.parameters, **rows}

    @property
    def _limits(self) -> Floats:
        return self.problem.model.limits

    def _values(self, row: int) -> Floats:
        return self.sensors.values[self.problem.reading_layout.at(row)]

    def _weigh(self, logs: Floats, point: int) -> None:
        problem, sensors, row = self.problem, self.sensors, self.rows[point]
        given = self.given(row)
        values = self._values(row)
        earlier, weights, unexplained = self.correlation
        errors: dict[int, Floats] = {}  # by cell, in standard deviations
        for replicate, j in np.argwhere(np.isfinite(values) & ~sensors.exact):
            reading = problem.reading_layout.starts[row] + replicate
            given |= dict(zip(problem.model.inputs, self.inputs[reading], strict=True))
            measurement = problem.measurements[problem.roles.effects[j]]
            sensor = Sensor(measurement, given, len(logs), values[replicate, j])
            if unexplained.size:
                cell = reading * values.shape[1] + j
                errors[cell] = sensor.standard_error()
                terms = zip(earlier[cell], weights[cell], strict=True)
                sensor.condition(sum(w * errors[i] for i, w in terms if i >= 0), unexplained[cell])
            side = sensors.sides[reading, j] if len(sensors.sides) else 0.0
            if self.options.placing:
                uniform = np.random.default_rng([point, replicate, j]).random()
                self.places[reading, j] = sensor.place(side, np.exp(logs - logs.max()), uniform)
            logs += sensor.log_probabilities(side)

    def _normalised(self, logs: Floats, row: int) -> Floats:
        """Return the weights. Their sum before normalising is the likelihood of the
        observations."""
        top = logs.max()
        if not math.isfinite(top):
            remedy = (
                "No particle could have given the values there. Check `initial` and the errors."
            )
            names = self.problem.roles.effects
            raise DivergenceError(
                "particle filter", self.problem.time[row], ", ".join(names), remedy
            )
        weights: Floats = np.exp(logs - top)
        total = weights.sum()
        self.log_likelihood += top + math.log(total)
        logs -= top + math.log(total)
        return weights / total

    def _redraw_unseen(self) -> None:
        """The first values say nothing of the other variables, so copies need not share those."""
        model = self.problem.model
        if model.initial_joint or model.memory_starts:
            return
        present = np.isfinite(self._values(0)).any(axis=0)
        columns = np.array(self.problem.roles.effects)[present]
        seen = set().union(*(self.problem.measurements[name].names for name in columns))
        state = self.ensemble.state
        for i in model.rows(name for name in model.variables if name not in seen):
            normals = self.generator.standard_normal(state.shape[1])
            state[i] = (model.initial_mean[i] + model.initial_std[i] * normals).clip(
                *model.limits[:, i]
            )

    def _resample(self, weights: Floats) -> Integers:
        """Systematically: each has as many children as its weight is worth, give or take one."""
        count, ensemble = len(weights), self.ensemble
        ends = (
            np.floor(count * weights.cumsum() + self.generator.random()).astype(int).clip(0, count)
        )
        ends[-1] = count
        parents = np.repeat(np.arange(count), np.diff(ends, prepend=0))
        ensemble.state[:] = ensemble.state.take(parents, axis=1)
        return parents


def _shares(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())
