"""Smooth one record, as the options of `smooth` say."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from enkbs import defaults
from enkbs.api.arguments import Duration, Names, Progress, dated
from enkbs.api.choices import lag_of, settings_of, with_chosen_ensemble, with_chosen_method
from enkbs.api.problems import noted, problem_of
from enkbs.assimilation.choice import choose_to_smooth, takes_any_record
from enkbs.assimilation.particles.check import second_opinion
from enkbs.assimilation.plan.ensemble_size import with_members_for_quantiles
from enkbs.assimilation.problem.linearity import is_linear
from enkbs.assimilation.problem.problem import Problem
from enkbs.assimilation.results.estimates import estimate
from enkbs.assimilation.results.forecast_columns import with_predicted_values
from enkbs.assimilation.results.recording import Output
from enkbs.base.settings import Settings
from enkbs.errors import InputError, warn
from enkbs.fitting.mixture import estimate_with_draws
from enkbs.models.model import Model
from enkbs.noise.streams import Stream, key_from, open_stream
from enkbs.resuming.ends import End, with_end
from enkbs.resuming.joining import end_of, new_rows
from enkbs.resuming.tails import tail_of


@dataclass(frozen=True)
class Smoothing:
    given: dict[str, Any]  # the settings, as the user gave them
    observe: Names
    forecast: Duration
    every: Duration
    levels: list[float]  # of the quantiles
    parameter_uncertainty: bool
    filter_only: bool
    lag: int | None
    check: bool
    seed: int | Stream
    thin: int
    keep_members: bool
    threads: int

    def run(
        self,
        model: Model,
        record: xr.Dataset,
        further: list[xr.Dataset],
        earlier: End | None,
        progress: Progress,
    ) -> xr.Dataset:
        settings = settings_of(model, earlier, **self.given)
        problem, rows, last = problem_of(
            model,
            record,
            further,
            observe=self.observe,
            every=self.every,
            forecast=self.forecast,
            earlier=earlier,
        )
        lag = lag_of(
            self.lag,
            earlier,
            filter_only=self.filter_only,
            parameter_uncertainty=self.parameter_uncertainty,
        )
        by_members = bool(self.levels) and not is_linear(problem)
        settings = self._chosen(problem, settings, earlier, lag, by_members)
        saved, smoothing = max(last - (lag or 0), 0), not self.filter_only
        keeping = self.keep_members or by_members
        output = Output(
            self.thin, keeping, verify=True, predicting=True, end=saved, progress=progress
        )
        stream = open_stream(self.seed)
        if problem.past and self.seed != defaults.SEED:
            problem.past = problem.past._replace(key=int(key_from(stream.twin())))
        if self.parameter_uncertainty:
            result = estimate_with_draws(problem, settings, stream, output, rows, smoothing)
        else:
            estimator = choose_to_smooth(
                problem, settings, stream, self.threads, lag, self.keep_members
            )
            result, filtered = estimate(estimator, output, rows, smoothing)
            if past := filtered.end:
                end = end_of(problem, last, saved, past, settings, self.observe, earlier)
                tail = tail_of(problem, saved, last, lag) if lag else None
                if past.state:
                    past.state.update(problem.input_series.saved_at(problem.time[saved]))
                else:
                    tail = tail_of(problem, 0, last, 0)
                result = with_end(result, end._replace(tail=tail))
        result = with_predicted_values(result, problem, self.thin, self.levels, by_members)
        if not self.keep_members:
            result = result.drop_dims("member", errors="ignore")
        if self.check and (doubt := second_opinion(problem, settings, stream.seed, smoothing)):
            warn(doubt)
            result.attrs["doubt"] = doubt
        return dated(new_rows(result, earlier) if earlier else noted(result, problem))

    def _chosen(
        self,
        problem: Problem,
        settings: Settings,
        earlier: End | None,
        lag: int | None,
        by_members: bool,
    ) -> Settings:
        """Choose what the user left open. Quantiles may have to be found `by_members`."""
        members, radius = self.given["members"], self.given["radius"]
        is_open = members is None and radius is None and not (lag or self.keep_members)
        settings = with_chosen_method(problem, settings, is_open, earlier)
        settings = with_chosen_ensemble(problem, settings, members, radius)
        if not by_members:
            return settings
        is_default = settings.method != "particles" and takes_any_record(problem, settings)
        if self.parameter_uncertainty or not is_default:
            raise InputError(
                "Quantiles of a nonlinear model are those of its members. So they need the default "
                "method and scheme, and no parameter uncertainty."
            )
        return with_members_for_quantiles(problem, settings) if members is None else settings
