"""Model files: YAML in which every value is text until it has been checked."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
import xarray as xr
import yaml
from pydantic import BeforeValidator

from enkbs.base.kinds import Finding
from enkbs.base.public import public
from enkbs.base.settings import Real, Search, Strict, Whole, checked
from enkbs.base.user_code import split_code
from enkbs.errors import InputError, listing, warn
from enkbs.io.files import read_text, write_text
from enkbs.io.model_code import changes_of, load_code, written_code
from enkbs.io.model_fields import FieldWriter, with_files_read
from enkbs.io.times.units import unit_name
from enkbs.io.yaml_keys import require_distinct_keys
from enkbs.models.builtin import BUILT_IN
from enkbs.models.evaluation import number
from enkbs.models.events import written_events
from enkbs.models.grids.structure import spread_name
from enkbs.models.model import Model
from enkbs.models.names import is_name
from enkbs.models.noise import written_noise
from enkbs.models.runs import covariance_rows

ModelLike: TypeAlias = Model | str | Path | Finding
FORMAT_VERSION = 1
MAX_BYTES = 10**6
MAX_EQUATIONS = 5000
_Number = Annotated[Real, BeforeValidator(lambda text: number(text, "It"))]  # such as 2*pi
# The model checks the keys of an entry and then their values, so that it can name an unknown key.
_Entries: TypeAlias = dict[str, str | dict[str, Any]]


class _ModelFile(Strict):
    format_version: Whole = FORMAT_VERSION
    equations: dict[str, str] | None = None
    next: dict[str, str] | None = None
    step: _Number | None = None
    events: _Entries = {}
    grid: dict[str, Any] | None = None
    scalars: list[str] | str | None = None
    noise: dict[str, Any] | str | list[str] | list[list[str]] | None = None
    definitions: dict[str, str] = {}
    start: str | None = None
    parameters: _Entries = {}
    covariance: dict[str, list[Real] | dict[str, list[Real]]] = {}
    initial: dict[str, Any] = {}
    time_unit: str | None = None
    coordinates: dict[str, _Number | list[_Number]] | None = None
    period: _Number | list[_Number] = 0.0
    discovery: Search | None = None
    measurements: _Entries = {}
    inputs: dict[str, str] = {}
    bounds: _Entries = {}


class _Loader(yaml.BaseLoader):
    """Reads `on`, `no` and `1e-3` as written, and refuses a key that is given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        for key, value in node.value if node.flow_style else ():
            _require_whole(key)
            _require_whole(value)
        require_distinct_keys(node)
        return super().construct_mapping(node, deep)

    def construct_sequence(self, node: Any, deep: bool = False) -> Any:
        for item in node.value if node.flow_style else ():
            _require_whole(item)
        return super().construct_sequence(node, deep)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):  # a few nested ones can fill the memory
            line = self.peek_event().start_mark.line + 1
            raise InputError(
                f"line {line}: a value cannot begin with *; use a parameter to share one."
            )
        return super().compose_node(parent, index)


def _require_whole(node: Any) -> None:
    """Inside {…} or […], YAML ends a value at any comma."""
    plain = isinstance(node, yaml.ScalarNode) and not node.style
    cut = plain and node.end_mark.buffer[node.end_mark.pointer :].lstrip(" ").startswith(",")
    if cut and node.value.count("(") > node.value.count(")"):
        raise InputError(
            f"line {node.start_mark.line + 1}: the comma after {node.value[:60]!r} ends the value. "
            'Inside {…} or […], put quotes around an expression with a comma: "max(x, 0)".'
        )


def is_model_name(given: Any) -> bool:
    """Tell a model's file, or a built-in model's name, from the file of a record."""
    text = str(given) if isinstance(given, str | Path) else ""
    return text.lower().endswith((".yaml", ".yml")) or text in BUILT_IN or bool(split_code(text))


@public
def load_model(source: ModelLike) -> Model:
    """The model in a file or in `my_model.py:name`, a built-in one, or that of a fit."""
    if isinstance(source, Finding):
        source = source.model
    if isinstance(source, Model):
        return source
    if code := split_code(source):
        return load_code(*code)
    path = Path(source)
    if not path.is_file() and str(source) in BUILT_IN:
        return BUILT_IN[str(source)]()
    if not path.exists():
        raise InputError(f"{path} is neither a file nor a built-in model ({listing(BUILT_IN)}).")
    text = read_text(path, MAX_BYTES).replace("\xa0", " ")
    tab = re.search(r"^ *\t", text, re.MULTILINE)
    line = tab and text.count("\n", 0, tab.start()) + 1
    hint = (
        f" Line {line} is indented with a tab, which counts as 4 spaces; use spaces." if tab else ""
    )
    try:
        return _build(yaml.load(text.expandtabs(4), _Loader), path.parent)
    except yaml.MarkedYAMLError as error:
        place = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(
            f"{path}, line {place}: this is not valid YAML ({error.problem}).{hint}"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: the YAML is nested too deeply.") from None
    except (InputError, yaml.YAMLError) as error:
        raise InputError(f"{path}: {error}{hint}") from None


def _build(content: Any, folder: Path) -> Model:
    if not isinstance(content, dict) or content.keys() == {"parameters"}:
        raise InputError("a model file needs the sections `equations` and `noise`.")
    if str(content.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
        raise InputError(f"this enkbs reads format_version {FORMAT_VERSION} only; upgrade it.")
    file = checked(_ModelFile, {key: value for key, value in content.items() if value != ""})
    if (file.equations is None) == (file.next is None):
        raise InputError("it needs either `equations` or, for a map in discrete time, `next`.")
    if (file.next is None) != (file.step is None):
        raise InputError("`next` and `step` go together, as in `step: 1` and `next: {x: a*x}`.")
    count = len(file.equations or file.next or ())
    if count > MAX_EQUATIONS:
        raise InputError(f"it has more than the limit of {MAX_EQUATIONS} equations.")
    unit = file.time_unit and unit_name(file.time_unit)
    applied_later = {"format_version", "covariance", "coordinates", "period", "discovery"}
    sections = file.model_dump(exclude=applied_later) | {"time_unit": unit}
    sections = with_files_read(sections, folder, count)
    initial = sections.pop("initial")
    equations, mapped, step = (sections.pop(key) for key in ("equations", "next", "step"))
    if mapped is None:
        model = Model.from_equations(equations, **sections).with_initial(initial)
    else:
        model = Model.from_map(mapped, step, **sections).with_initial(initial)
    if file.covariance:
        model = model.with_covariance(file.covariance)
    if file.coordinates is not None:
        if odd := set(file.coordinates) ^ set(model.variables):
            raise InputError(f"coordinates and equations differ in {listing(sorted(odd))}.")
        model = model.with_coordinates([file.coordinates[v] for v in model.variables], file.period)
    return model.with_discovery(file.discovery.written()) if file.discovery else model


@public
def save_model(model: ModelLike, path: str | Path) -> None:
    """Write a model that was built from equations, so that `load_model` gives it back.

    A grid, a map or samples that came from an array are written to NetCDF files beside it.
    A model from `my_model.py:name` is saved to a `.py` file, as `model`, with its parameters, its
    noise and any terms that were added. That file loads the first.
    """
    model = load_model(model)
    if Path(path).suffix == ".py":
        write_text(written_code(model, Path(path)), path)
        return
    if model.equations is None or not model.is_text:
        raise InputError(
            "Only a model built from equations can be written to a YAML file, which cannot run "
            "code. Name a .py file instead."
        )
    names, writer = model.variables, FieldWriter(model, Path(path))
    content = {
        "format_version": FORMAT_VERSION,
        "scalars": list(model.scalars),
        "definitions": {name: one.text for name, one in model.definitions.items()},
        "noise": _written_noise(model, writer),
        "parameters": _written_parameters(model, writer),
        "initial": _written_initial(model, writer),
        "measurements": {name: one.written(model.axes) for name, one in model.measurements.items()},
        "inputs": {name: kind for name, kind in model.inputs.items() if name not in model.events},
        "events": written_events(model.events),
        "bounds": {name: ends.written() for name, ends in model.bounds.items()},
        "time_unit": model.time_unit,
        "start": None if model.start is None else str(model.start),
        "discovery": dict(model.discovery),
    }
    if model.coordinates is not None and model.period is not None:
        content["coordinates"] = dict(zip(names, model.coordinates.tolist(), strict=True))
        content["period"] = model.period.tolist()
    content["covariance"] = _written_covariance(model)
    if model.grid:
        content = {"grid": writer.grid()} | content
    texts = {name: right.text for name, right in model.equations.items()}
    equations = {"step": model.step.dt, "next": texts} if model.step else {"equations": texts}
    rest = {key: value for key, value in content.items() if value}
    style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 100}
    text = yaml.safe_dump(equations, **style) + yaml.safe_dump(
        rest, default_flow_style=None, **style
    )
    if len(text.encode()) > MAX_BYTES and model.run_covariances:
        warn("The covariances of so many runs do not fit in a model file, so they are left out.")
        save_model(replace(model, run_covariances={}), path)
        return
    if len(text.encode()) > MAX_BYTES:
        raise InputError(f"The model is larger than the {MAX_BYTES:,} bytes that a file may hold.")
    writer.save()
    write_text(text, path)


def save_fitted(model: Model, path: str | Path) -> None:
    """Write the model or, if it is Python code, its parameters."""
    if model.is_text or Path(path).suffix == ".py":
        save_model(model, path)
        return
    changes = changes_of(model) if model.new_terms else {"parameters": model.all_values}
    content = yaml.safe_dump(changes, sort_keys=False)
    write_text(f"# The fitted values, for the Python model's `with_parameters`.\n{content}", path)


def load_fitted(guess: Model | None, path: str | Path, history: xr.Dataset) -> Model:
    """The model that `save_fitted` wrote, from this guess and with this history."""
    content = yaml.safe_load(read_text(Path(path), MAX_BYTES))
    if "equations" in content or "next" in content:
        return load_model(path)
    if guess is not None and "terms" in content:
        return guess.with_parameters(**content["parameters"]).with_terms(
            content["terms"], content["noise"]
        )
    if guess is None or "estimate" not in history:
        raise InputError(
            "The discovered model has Python code in it, so no later step can load it."
        )
    model = guess.with_parameters(**content["parameters"])
    covariance = history["covariance"].values
    if not (history["converged"] and np.isfinite(covariance).all()):
        return model
    names = history["parameter"].values.tolist()
    return model.with_covariance(covariance_rows(model.unknowns, names, covariance))


def _written_covariance(model: Model) -> dict[str, Any]:
    def rows(matrix: np.ndarray) -> dict[str, Any]:
        return dict(zip(model.unknowns, matrix.tolist(), strict=True))

    if model.covariance is not None:
        return rows(model.covariance)
    return {run: rows(matrix) for run, matrix in model.run_covariances.items()}


def _written_parameters(model: Model, writer: FieldWriter) -> dict[str, Any]:
    written: dict[str, Any] = dict(model.parameters)
    for name, ends in model.unknowns.items():
        written[name] = {"guess": written[name], **ends.written()}
        written[name] |= {"prior": model.priors[name].written()} if name in model.priors else {}
    for name, by_run in model.per_run.items():
        entry = written[name] if name in model.unknowns else {}
        written[name] = entry | {"per_run": dict(by_run) or True}
    for name in filter(is_name, model.maps):
        one = model.maps[name]
        written[name] = writer.fields(one.file, f"map_{name}", {name: one.values[0]})
    return written


def _written_noise(model: Model, writer: FieldWriter) -> Any:
    written = written_noise(model.noise, model.variables)
    for name in model.variables if model.grid else ():
        entry = writer.structure(name, model.noise_structure, "noise")
        if "samples" not in entry and (spread := model.maps.get(spread_name(name, "noise"))):
            entry["std"] = writer.fields(spread.file, f"noise_{name}", {name: spread.values[0]})
        written[name] = {"std": written[name]} | entry if entry else written[name]
    return written


def _written_initial(model: Model, writer: FieldWriter) -> dict[str, Any]:
    grid = model.grid
    if joint := model.initial_joint:
        given = joint.given
        if grid:
            given = {"ensemble": np.moveaxis(model.unpacked(given["ensemble"].T), 0, -1)}
        # YAML's own word for NaN is not one that Python reads.
        return {
            key: np.where(np.isnan(x), np.array("nan", object), x).tolist()
            for key, x in given.items()
        }
    means, stds = model.by_variable(model.initial_mean), model.by_variable(model.initial_std)
    written: dict[str, Any] = {}
    for name, mean, std in zip(model.variables, means, stds, strict=True):
        entry = written[name] = {}
        for part, values in {"mean": mean, "std": std}.items():
            file = model.initial_files.get((name, part), "")
            if formula := model.initial_formulas.get((name, part)):
                entry[part] = formula.text
            elif not (grid and (file or np.ptp(values))):
                entry[part] = values.item(0)
            elif grid.like is None and not file:
                entry[part] = grid.unpacked(values).tolist()
            else:
                entry[part] = writer.fields(file, f"initial_{part}_{name}", {name: values})
        entry |= writer.structure(name, model.initial_structure, "start")
    return written
