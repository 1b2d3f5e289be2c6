"""The two ways to verify: by forecasts, and by withheld values. Each serves one model."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.api.arguments import Names, Radius, input_records
from enkbs.api.choices import settings_of, with_chosen_ensemble, with_chosen_method
from enkbs.api.problems import leads_of, main_record
from enkbs.assimilation.problem.checks import check_record
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.fitted import fit_model
from enkbs.fitting.search import Effort
from enkbs.io.merging import merged, read_beside, readings_of, with_inputs
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.sources import Observations
from enkbs.io.times.origin import date_from_parts, from_start, parts_of_date, shown_date
from enkbs.models.model import Model
from enkbs.noise.streams import key_from
from enkbs.verification.comparison import MODEL
from enkbs.verification.forecasts import forecast, origins
from enkbs.verification.verified import FORECASTS, INTERPOLATIONS, Verified, cases_of, scores_of
from enkbs.verification.withheld import folds, predict_withheld


@dataclass(frozen=True)
class Trial:
    """It holds what all the models of one verification share."""

    observations: Observations
    reading: Mapping[str, Any]
    inputs: Any
    observe: Names
    members: int | None
    radius: Radius
    effort: Effort

    def problem(self, model: Model) -> Problem:
        record = from_start(main_record(self.observations, model, self.reading, self.inputs), model)
        problem = Problem(model, self._with_inputs(record, model), self.observe)
        check_record(problem)
        return problem

    def forecasts(
        self, problem: Problem, leads: Floats, first: Any, report: Callable[[float], None]
    ) -> tuple[Model, pd.DataFrame]:
        """Unknown parameters are fitted to the record before the time `first`, if there is one."""
        begin = -np.inf if first is None else model_time(problem, first)
        if first is not None and problem.model.unknowns:
            if (rows := int(problem.time.searchsorted(begin))) < 2:
                raise InputError(f"{option('from_')} leaves no earlier rows to fit the model to.")
            effort = self.effort._replace(progress=lambda share: report(share / 2))
            fitted = fit_model([problem.at_rows(np.arange(rows))], effort, "enkbs", check=False)
            problem = problem.with_model(fitted.model)
        settings = with_chosen_ensemble(problem, self._settings(problem), self.members, self.radius)
        key, issued = key_from(self.effort.stream.twin()), origins(problem, leads, begin)
        found = forecast(problem, settings, key, self.effort.threads, issued, leads, report)
        return problem.model, cases_of(found, problem, problem, FORECASTS)

    def withheld(
        self, problem: Problem, withhold: Any, report: Callable[[float], None]
    ) -> tuple[Model, pd.DataFrame]:
        is_count = isinstance(withhold, int | np.integer)
        pairs = folds(problem, int(withhold)) if is_count else [self._beside(problem, withhold)]
        is_open, tables = self.members is None and self.radius is None, []
        for known, scored in pairs:
            settings = with_chosen_method(known, self._settings(known), is_open, None, scored)
            settings = with_chosen_ensemble(known, settings, self.members, self.radius)
            found = predict_withheld(
                known, scored, settings, self.effort.stream.twin(), self.effort.threads
            )
            tables.append(cases_of(found, scored, known, INTERPOLATIONS))
            report(len(tables) / (withhold if is_count else 1))
        return problem.model, pd.concat(tables)

    def _beside(self, problem: Problem, source: Observations) -> tuple[Problem, Problem]:
        """Return the record and the file of withheld values, each with the times of both."""
        model, record = problem.model, problem.record
        (other,) = read_beside([source], model, self.reading, model.columns)
        rows = readings_of(other, record, model)
        if rows.index.min() < problem.time[0]:
            raise InputError(
                "The withheld values begin before the record. Give the model an earlier `start`."
            )
        own = readings_of(record, record, model).reindex(columns=rows.columns)
        if repeated := len(rows.reset_index().merge(own.reset_index().drop_duplicates())):
            warn(f"{repeated:,} of the withheld rows are in the record too, so they test nothing.")
        other = other.assign_coords(time=np.unique(rows.index))
        record = merged(record, rows[[]], model)
        theirs = [other] if set(model.inputs) & set(rows.columns) and not model.grid else []
        record = with_inputs(self._with_inputs(record, model), theirs, model)
        known = Problem(model, record, problem.roles.observed)
        inputs = pd.DataFrame(known.inputs, known.time, list(model.inputs))
        other = other.drop_vars("date", errors="ignore").reindex(time=known.time)
        other = other.reindex(variable=list(dict.fromkeys([*rows.columns, *model.inputs])))
        other["state"].loc[{"variable": list(model.inputs)}] = (
            other["state"].sel(variable=list(model.inputs)).fillna(inputs.to_numpy())
        )
        observed = [name for name in model.observable if name in rows.columns]
        return known, Problem(model, other, observed, whole=known.input_series)

    def _with_inputs(self, record: xr.Dataset, model: Model) -> xr.Dataset:
        inputs = self.inputs if model.inputs else None  # a rival may need none
        return with_inputs(record, input_records(inputs, model, self.reading), model)

    def _settings(self, problem: Problem) -> Settings:
        return settings_of(
            problem.model,
            members=self.members,
            radius=self.radius,
            substeps=self.effort.wanted.substeps,
        )


def named_models(model: ModelLike, against: Any) -> dict[str, Model]:
    """A rival is named after its file, or else by its place among the rivals."""
    if not isinstance(against, Mapping):
        rivals = list(against) if isinstance(against, list | tuple) else [against]
        names = [
            Path(one).name.removesuffix(".yaml") if isinstance(one, str | Path) else f"rival {n}"
            for n, one in enumerate(rivals, 1)
        ]
        taken = [MODEL, *FORECASTS, *INTERPOLATIONS, *names]
        against = {
            str(one) if taken.count(name) > 1 else name: one
            for name, one in zip(names, rivals, strict=True)
        }
    if clash := against.keys() & {MODEL, *FORECASTS, *INTERPOLATIONS}:
        raise InputError(
            f"A rival cannot be called {listing(sorted(clash))}; the table uses that name."
        )
    return {name: load_model(one) for name, one in {MODEL: model, **against}.items()}


def run_trial(
    trial: Trial, models: Mapping[str, Model], lead: Any, first: Any, withhold: Any
) -> Verified:
    if withhold is not None and (lead is not None or first is not None):
        raise InputError(
            f"{option('withhold')} scores the smoother, so it takes no {option('lead')} or "
            f"{option('from_')}."
        )
    if isinstance(withhold, int | float | np.integer) and not (
        isinstance(withhold, int | np.integer) and withhold > 1
    ):
        raise InputError(f"{option('withhold')} takes a whole number of at least 2, or a record.")
    problems = {name: trial.problem(model) for name, model in models.items()}
    problem, progress = problems[MODEL], trial.effort.progress or (lambda share: None)
    leads = leads_of(lead, problem) if withhold is None else np.zeros(1)
    scored, tables = {}, {}
    for number, (name, one) in enumerate(problems.items()):

        def report(share: float, done: int = number) -> None:
            progress((done + share) / len(models))

        if withhold is None:
            scored[name], tables[name] = trial.forecasts(one, leads, first, report)
        else:
            scored[name], tables[name] = trial.withheld(one, withhold, report)
    rivals = list(FORECASTS if withhold is None else INTERPOLATIONS)
    scores = scores_of(tables, rivals, problem.model.axes)
    notes = {"baselines": " ".join(rivals), "design": _design(problem, scores, first, withhold)}
    notes["caution"] = " ".join(_cautions(problems, tables, scores, first, withhold))
    return Verified(scored[MODEL], scores.assign_attrs(notes))


def _cautions(
    problems: Mapping[str, Problem],
    tables: Mapping[str, pd.DataFrame],
    scores: xr.Dataset,
    first: Any,
    withhold: Any,
) -> Iterator[str]:
    """Yield a sentence for each thing that the scores do not show."""
    is_same_record = withhold is None or isinstance(withhold, int | np.integer)
    for name, problem in problems.items() if first is None else ():
        model, subject = problem.model, "The model" if name == MODEL else f"The rival {name}"
        if model.unknowns and model.covariance is None and not model.discovery:
            yield f"{subject} was scored with the guesses of {listing(model.unknowns)}."
        elif model.unknowns and is_same_record:
            yield f"{subject} does somewhat too well here if it was fitted to these values."
    if withhold is None and any(problem.model.inputs for problem in problems.values()):
        yield "The inputs were taken as known in advance."
    if lost := sorted(set(tables[MODEL]["column"]) - set(scores["column"].values)):
        yield f"A rival does not measure {listing(lost)}, which is therefore left out."
    if problems[MODEL].is_censored:
        yield "Values and predictions were clipped to the record's detection limits."
    spans = (scores["case_time"] - scores["case_issued"]) / scores["case_lead"].where(
        withhold is None
    )
    if (share := float((spans > 1.25).mean())) > 0.1:
        yield f"Because of gaps, {share:.0%} of the forecasts span clearly more than their lead."


def _design(problem: Problem, scores: xr.Dataset, first: Any, withhold: Any) -> str:
    count, model = scores.sizes["case"], problem.model
    if withhold is not None:
        part = "sites" if model.grid else "record"
        how = (
            f", with each of {withhold} parts of the {part} left out in turn"
            if isinstance(withhold, int | np.integer)
            else ""
        )
        return f"Scored the smoother on {count:,} withheld values{how}."
    ends = (shown_time(problem, float(end(scores["case_issued"]))) for end in (np.min, np.max))
    unit = f" Leads are in {model.time_unit.removesuffix('s')}s." if model.time_unit else ""
    fitted = " The unknown parameters were fitted to the record before that." * bool(
        first is not None and model.unknowns
    )
    return f"Scored {count:,} forecasts, issued from {' to '.join(ends)}.{fitted}{unit}"


def model_time(problem: Problem, given: Any) -> float:
    """Return the time of the first row from this time or date on."""
    record = problem.record
    try:
        if "date" in record.coords:
            if re.match(r"\s*\d{1,2}[-./]\d{1,2}[-./]", str(given)):
                raise ValueError("Either the day or the month could come first.")
            dates = record["date"].values
            later = dates >= date_from_parts(parts_of_date(pd.Timestamp(str(given))), dates[0])
        else:
            later = problem.time >= float(given)
    except ValueError:
        kind = "a date, such as 2000-01-31" if "date" in record.coords else "a number"
        raise InputError(
            f"{option('from_')} must be {kind}, as the record's times are, not {given!r}."
        ) from None
    if not later.any():
        raise InputError(
            f"{option('from_', given)} is after the record's last time, "
            f"{shown_time(problem, problem.time[-1])}."
        )
    return float(problem.time[later.argmax()])


def shown_time(problem: Problem, time: float) -> str:
    if "date" in problem.record.coords:
        return shown_date(problem.record["date"].values[problem.time.searchsorted(time)])
    return f"t = {time:g}"
