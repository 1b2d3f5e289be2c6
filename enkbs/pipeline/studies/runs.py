"""The runs of a study: one for each combination of its records, models and swept options."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from enkbs.base.settings import listed
from enkbs.base.user_code import split_code
from enkbs.errors import InputError
from enkbs.pipeline.config_values import spell
from enkbs.pipeline.studies.config import SETTINGS, Step, Study
from enkbs.pipeline.studies.records import BY_NAME

_LONGEST_NAME = 200  # bytes; a file system allows 255, and the name of a log adds the step


class Run(NamedTuple):
    labels: dict[str, Any]  # the values that tell it from the other runs, by column of the tables
    options: dict[str, Any]  # every key of the study, with one value for each that is swept

    @property
    def steps(self) -> list[Step]:
        return list(self.options["steps"])

    def learnt_before(self, step: Step) -> Step | None:
        """Return the earlier step whose model this one uses, or None for the run's own model.

        A verification `from` a time makes its own fit, which must not start from one that has seen
        the later rows.
        """
        learning = {"fit", "discover"} if self.options["model"] else {"fit", "discover", "graph"}
        if step == "verify" and self.options["from_"] is not None:
            learning.remove("fit")
        earlier = self.steps[: self.steps.index(step)]
        return next((one for one in reversed(earlier) if one in learning), None)

    def simulation(self) -> str | None:
        """Return the stem of its simulation's file, which runs of the same truth share."""
        if not (simulate := self.options["simulate"]):
            return None
        of_truth = {k: v for k, v in self.labels.items() if k.startswith(("model", "parameters."))}
        is_shared = simulate["model"] or not of_truth
        return "simulation" if is_shared else f"simulation,{_folder(of_truth)}".replace(",", "+")


def runs_of(study: Study) -> dict[str, Run]:
    """Return the runs by the names of their folders."""
    shared = study.model_dump(exclude={"observations"} if study.records else None)
    axes = [_records(study), _models(study), *(_choices(key, shared[key]) for key in BY_NAME)]
    axes += [_settings(key, values) for key in SETTINGS if (values := shared[key])]
    runs: dict[str, Run] = {}
    for parts in product(*axes):
        run = Run({}, shared | {key: {} for key in BY_NAME})
        for part in parts:
            run.labels.update(part.labels)
        for part in (*parts[1:], parts[0]):  # a record's own options come last, and so prevail
            for key, value in part.options.items():
                run.options[key] = run.options[key] | value if key in BY_NAME else value
        for key in BY_NAME:
            for name in parts[0].options.get(key, ()):
                if f"{key}.{name}" in run.labels:
                    raise InputError(
                        f"{key}.{name} is swept, and is also set for the record "
                        f"{run.labels['observations']!r}. Remove one of the two."
                    )
        if runs.setdefault(folder := _folder(run.labels), run) is not run:
            raise InputError(f"The run {folder} is listed twice.")
    return runs


def _records(study: Study) -> Iterator[Run]:
    if not study.records:
        yield Run({}, {})
    for name, record in study.records.items():
        options = record.model_dump(exclude_unset=True)
        yield Run({"observations": name}, {"observations": options.pop("file")} | options)


def _models(study: Study) -> list[Run]:
    if not isinstance(study.model, list):
        return [Run({}, {})]
    names = [
        f"{code[0].stem}.{code[1]}" if (code := split_code(one)) else Path(one).stem
        for one in study.model
    ]
    return [
        Run({"model": name if names.count(name) == 1 else model}, {"model": model})
        for name, model in zip(names, study.model, strict=True)
    ]


def _choices(key: str, given: Any) -> Iterator[Run]:
    """Only what is given in a list becomes a label, so that a plain value keeps its folder."""
    if isinstance(given, list):
        mappings, swept = given, {name for one in given for name in one}
    else:
        combinations = product(*map(listed, given.values()))
        mappings = [dict(zip(given, values, strict=True)) for values in combinations]
        swept = {name for name, value in given.items() if isinstance(value, list)}
    for mapping in mappings:
        labels = {f"{key}.{name}": _label(one) for name, one in mapping.items() if name in swept}
        yield Run(labels, {key: mapping})


def _settings(key: str, values: list[Any]) -> list[Run]:
    return [Run({key: _label(value)}, {key: value}) for value in values]


def _label(value: Any) -> Any:
    """Write a radius by axis or by field, or an unknown parameter, as on a command line."""
    if isinstance(value, dict):
        return ",".join(f"{name}={spell(_label(one))}" for name, one in value.items())
    return ",".join(map(spell, value)) if isinstance(value, tuple) else value


def _folder(labels: Mapping[str, Any]) -> str:
    """Name a folder after these values. If they must be altered for that, add their checksum."""
    texts = {key: one if isinstance(one, str) else spell(one) for key, one in labels.items()}
    name = ",".join(
        "=".join(re.sub(r"[^A-Za-z0-9_.+-]", "_", part) for part in pair) for pair in texts.items()
    )
    if name == ",".join(map("=".join, texts.items())) and len(name) <= _LONGEST_NAME:
        return name or "default"
    return f"{name[:_LONGEST_NAME]}-{hashlib.sha256(repr(texts).encode()).hexdigest()[:8]}"
