"""The two ways to verify: by forecasts, and by withheld values. Each serves one model."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkbs.api.arguments import Names, Progress, Radius, Records, input_records
from enkbs.api.choices import settings_of, with_chosen_ensemble, with_chosen_method
from enkbs.api.problems import leads_of, read_runs
from enkbs.api.runs import for_each_run
from enkbs.assimilation.problem.checks import check_record
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.arrays import Floats
from enkbs.base.options import option
from enkbs.base.settings import Settings
from enkbs.errors import InputError, listing, warn
from enkbs.fitting.fitted import fit_model
from enkbs.fitting.memory_order import with_enough_memory
from enkbs.fitting.search import Effort
from enkbs.io.merging import merged, read_beside, readings_of, with_inputs
from enkbs.io.model_files import ModelLike, load_model
from enkbs.io.sources import Observations
from enkbs.io.times.origin import date_from_parts, from_start, parts_of_date, shown_date
from enkbs.models.inputs import EARLIER
from enkbs.models.model import Model
from enkbs.noise.streams import key_from
from enkbs.verification.comparison import MODEL
from enkbs.verification.forecasts import forecast, origins
from enkbs.verification.verified import FORECASTS, INTERPOLATIONS, Verified, cases_of, scores_of
from enkbs.verification.withheld import folds, predict_withheld


@dataclass(frozen=True)
class Trial:
    """It holds what all the models of one verification share."""

    observations: Records
    reading: Mapping[str, Any]
    inputs: Any
    run_column: str | None
    observe: Names
    members: int | None
    radius: Radius
    effort: Effort

    def problems(self, model: Model) -> list[Problem]:
        inputs = self.inputs if model.inputs else None  # a rival may need none
        runs = read_runs(model, self.observations, self.reading, inputs, self.run_column)
        records = (with_inputs(from_start(one, model), runs.further, model) for one in runs.records)
        problems = [Problem(model, record, self.observe) for record in records]
        for problem in problems:
            check_record(problem)
        return problems

    def fitted_before(self, problems: list[Problem], first: Any, report: Progress) -> Model:
        """Fit the unknown parameters to the rows before the time `first`."""
        counts = [int(one.time.searchsorted(model_time(one, first))) for one in problems]
        pairs = zip(problems, counts, strict=True)
        if not (earlier := [one.at_rows(np.arange(rows)) for one, rows in pairs if rows > 1]):
            raise InputError(
                f"{option('from_')} leaves no earlier rows to fit the model to, or only one."
            )
        if len(earlier) < len(problems) and problems[0].model.per_run:
            raise InputError(
                f"{option('from_')} leaves no earlier rows in some run, to fit its own parameters."
            )
        return fit_model(earlier, self.effort._replace(progress=report), "enkbs", False).model

    def forecasts(
        self, leads: Floats, first: Any, problem: Problem, report: Callable[[float], None]
    ) -> pd.DataFrame:
        begin = -np.inf if first is None else model_time(problem, first)
        settings = with_chosen_ensemble(problem, self._settings(problem), self.members, self.radius)
        key, issued = key_from(self.effort.stream.twin()), origins(problem, leads, begin)
        found = forecast(problem, settings, key, self.effort.threads, issued, leads, report)
        return cases_of(found, problem, problem, FORECASTS)

    def withheld(
        self, withhold: Any, problem: Problem, report: Callable[[float], None]
    ) -> pd.DataFrame:
        is_count = isinstance(withhold, int | np.integer)
        pairs = folds(problem, int(withhold)) if is_count else self._beside(problem, withhold)
        is_open, tables = self.members is None and self.radius is None, []
        for known, scored in pairs:
            settings = with_chosen_method(known, self._settings(known), is_open, None, scored)
            settings = with_chosen_ensemble(known, settings, self.members, self.radius)
            found = predict_withheld(
                known, scored, settings, self.effort.stream.twin(), self.effort.threads
            )
            tables.append(cases_of(found, scored, known, INTERPOLATIONS))
            report(len(tables) / (withhold if is_count else 1))
        return pd.concat(tables) if tables else pd.DataFrame()

    def _beside(self, problem: Problem, source: Observations) -> list[tuple[Problem, Problem]]:
        """Return the record and its withheld values, if it has any, with the times of both."""
        model, record = problem.model, problem.record
        others = read_beside([source], model, self.reading, model.columns, self.run_column)
        if self.run_column and not others[0].attrs.get("run_value"):
            raise InputError(f"The withheld values need the column {self.run_column} too.")
        value = record.attrs.get("run_value")
        other = next((one for one in others if one.attrs.get("run_value", "") in ("", value)), None)
        if other is None:
            return []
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
        further = input_records(
            self.inputs if model.inputs else None, model, self.reading, self.run_column
        )
        record = with_inputs(record, [*further, *theirs], model)
        known = Problem(model, record, problem.roles.observed)
        inputs = pd.DataFrame(known.inputs, known.time, list(model.inputs))
        other = other.drop_vars("date", errors="ignore").reindex(time=known.time)
        other = other.reindex(variable=list(dict.fromkeys([*rows.columns, *model.inputs])))
        other["state"].loc[{"variable": list(model.inputs)}] = (
            other["state"].sel(variable=list(model.inputs)).fillna(inputs.to_numpy())
        )
        observed = [name for name in model.observable if name in rows.columns]
        other = other.assign_attrs({EARLIER: record.attrs.get(EARLIER, {})})
        return [(known, Problem(model, other, observed, whole=known.input_series))]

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
    by_model = {name: trial.problems(model) for name, model in models.items()}
    runs, progress = by_model[MODEL], trial.effort.progress or (lambda share: None)
    if first is not None and not np.isfinite([model_time(one, first) for one in runs]).any():
        last = shown_time(runs[-1], runs[-1].time[-1])
        raise InputError(f"{option('from_', first)} is after the record's last time, {last}.")
    if len(runs) > 1 and not (
        trial.run_column or withhold is None or isinstance(withhold, Integral)
    ):
        raise InputError(f"A file of withheld values needs one record, or {option('run_column')}.")
    score = partial(trial.withheld, withhold)
    if withhold is None:
        score = partial(trial.forecasts, leads_of(lead, runs), first)
    scored, tables, examples = dict(models), {}, {}
    for number, (name, problems) in enumerate(by_model.items()):

        def report(share: float, done: int = number) -> None:
            progress((done + share) / len(models))

        if first is not None and scored[name].unknowns:
            scored[name] = trial.fitted_before(problems, first, lambda share: report(share / 2))
        own = [
            one.with_model(scored[name].for_run(one.record.attrs.get("run", "")))
            for one in problems
        ]
        own = with_enough_memory(own)
        tables[name], examples[name] = _cases_of_runs(own, score, report), own[0]
    rivals = list(FORECASTS if withhold is None else INTERPOLATIONS)
    scores = scores_of(tables, rivals, runs[0].model.axes)
    notes = {"baselines": " ".join(rivals), "design": _design(runs, scores, first, withhold)}
    notes["caution"] = " ".join(_cautions(examples, tables, scores, first, withhold))
    return Verified(scored[MODEL], scores.assign_attrs(notes))


def _cases_of_runs(
    problems: list[Problem], score: Callable[..., pd.DataFrame], report: Callable[[float], None]
) -> pd.DataFrame:
    if len(problems) == 1:
        return score(problems[0], report)
    tables = for_each_run({one.run: one for one in problems}, score, report)
    return pd.concat([table.assign(run=name) for name, table in tables.items()])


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


def _design(runs: list[Problem], scores: xr.Dataset, first: Any, withhold: Any) -> str:
    count, model = scores.sizes["case"], runs[0].model
    names = scores["case_run"].values if len(runs) > 1 else np.full(count, runs[0].run)
    among = f" in {len(set(names)):,} runs" if len(runs) > 1 else ""
    if withhold is not None:
        part = "sites" if model.grid else "record"
        how = (
            f", with each of {withhold} parts of the {part} left out in turn"
            if isinstance(withhold, int | np.integer)
            else ""
        )
        return f"Scored the smoother on {count:,} withheld values{among}{how}."
    issued, by_name = scores["case_issued"].values, {one.run: one for one in runs}
    ends = (shown_time(by_name[names[k]], issued[k]) for k in (issued.argmin(), issued.argmax()))
    unit = f" Leads are in {model.time_unit.removesuffix('s')}s." if model.time_unit else ""
    fitted = " The unknown parameters were fitted to the record before that." * bool(
        first is not None and model.unknowns
    )
    return f"Scored {count:,} forecasts{among}, issued from {' to '.join(ends)}.{fitted}{unit}"


def model_time(problem: Problem, given: Any) -> float:
    """Return the time of the first row from this time or date on, or infinity if none is."""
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
    return float(problem.time[later.argmax()]) if later.any() else np.inf


def shown_time(problem: Problem, time: float) -> str:
    if "date" in problem.record.coords:
        return shown_date(problem.record["date"].values[problem.time.searchsorted(time)])
    return f"t = {time:g}"
