"""Model files: YAML in which every value is text until it has been checked."""

import os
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
from enkbs.base.user_code import initial_files, split_code
from enkbs.errors import InputError, listing
from enkbs.io.field_files import read_field
from enkbs.io.files import read_text, write_text
from enkbs.io.model_code import load_code
from enkbs.io.times.units import unit_name
from enkbs.io.yaml_keys import require_distinct_keys
from enkbs.models.builtin import BUILT_IN
from enkbs.models.evaluation import number
from enkbs.models.grids.lengths import written_length
from enkbs.models.model import Model
from enkbs.models.noise import written_noise

ModelLike: TypeAlias = Model | str | Path | Finding
FORMAT_VERSION = 1
MAX_BYTES = 10**6
MAX_EQUATIONS = 5000
_Number = Annotated[Real, BeforeValidator(lambda text: number(text, "It"))]  # such as 2*pi
# The model checks the keys of an entry and then their values, so that it can name an unknown key.
_Entries: TypeAlias = dict[str, str | dict[str, Any]]


class _ModelFile(Strict):
    format_version: Whole = FORMAT_VERSION
    equations: dict[str, str]
    grid: dict[str, Any] | None = None
    scalars: list[str] | str | None = None
    noise: dict[str, Any] | str | list[str] | list[list[str]] | None = None
    definitions: dict[str, str] = {}
    start: str | None = None
    parameters: _Entries = {}
    covariance: dict[str, list[Real]] = {}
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
    if len(file.equations) > MAX_EQUATIONS:
        raise InputError(f"it has more than the limit of {MAX_EQUATIONS} equations.")
    unit = file.time_unit and unit_name(file.time_unit)
    sections = file.model_dump(
        include={"measurements", "inputs", "bounds", "definitions", "start", "grid", "scalars"}
    )
    model = Model.from_equations(
        file.equations, file.noise, file.parameters, None, unit, **sections
    )
    model = _with_initial(model, file.initial, folder)
    if file.covariance:
        model = model.with_covariance(file.covariance)
    if file.coordinates is not None:
        if odd := set(file.coordinates) ^ set(model.variables):
            raise InputError(f"coordinates and equations differ in {listing(sorted(odd))}.")
        model = model.with_coordinates([file.coordinates[v] for v in model.variables], file.period)
    return model.with_discovery(file.discovery.written()) if file.discovery else model


def _with_initial(model: Model, initial: dict[str, Any], folder: Path) -> Model:
    """On a grid, a mean may name a file, from the model's own folder."""
    files = initial_files(initial, folder)
    for name, path in files.items():
        if model.grid is None:
            raise InputError(f"The initial mean of {name} is a file, which needs a `grid`.")
        mean = read_field(path, name, model.grid)
        parts = initial[name]
        initial = initial | {name: parts | {"mean": mean} if isinstance(parts, dict) else mean}
    paths = {name: str(path.resolve()) for name, path in files.items()}
    return replace(model.with_initial(initial), initial_files=paths)


@public
def save_model(model: ModelLike, path: str | Path) -> None:
    """Write a model that was built from equations, so that `load_model` gives it back."""
    model = load_model(model)
    if model.equations is None or not model.is_text:
        raise InputError("Only a model built from equations can be written to a file.")
    names = model.variables
    content = {
        "format_version": FORMAT_VERSION,
        "scalars": list(model.scalars),
        "definitions": {name: one.text for name, one in model.definitions.items()},
        "noise": _written_noise(model),
        "parameters": _written_parameters(model),
        "initial": _written_initial(model, Path(path).parent),
        "measurements": {name: one.written(model.axes) for name, one in model.measurements.items()},
        "inputs": dict(model.inputs),
        "bounds": {name: ends.written() for name, ends in model.bounds.items()},
        "time_unit": model.time_unit,
        "start": None if model.start is None else str(model.start),
        "discovery": dict(model.discovery),
    }
    if model.coordinates is not None and model.period is not None:
        content["coordinates"] = dict(zip(names, model.coordinates.tolist(), strict=True))
        content["period"] = model.period.tolist()
    if model.covariance is not None:
        content["covariance"] = dict(zip(model.unknowns, model.covariance.tolist(), strict=True))
    if model.grid:
        content = {"grid": {axis.name: axis.written() for axis in model.grid.axes}} | content
    equations = {"equations": {name: right.text for name, right in model.equations.items()}}
    rest = {key: value for key, value in content.items() if value}
    style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 100}
    text = yaml.safe_dump(equations, **style) + yaml.safe_dump(
        rest, default_flow_style=None, **style
    )
    if len(text.encode()) > MAX_BYTES:
        raise InputError(f"The model is larger than the {MAX_BYTES:,} bytes that a file may hold.")
    write_text(text, path)


def save_fitted(model: Model, path: str | Path) -> None:
    """Write the model or, if it is Python code, its parameters."""
    if model.is_text:
        save_model(model, path)
        return
    content = yaml.safe_dump({"parameters": dict(model.parameters)}, sort_keys=False)
    write_text(f"# The fitted values, for the Python model's `with_parameters`.\n{content}", path)


def load_fitted(guess: Model | None, path: str | Path, history: xr.Dataset) -> Model:
    """The model that `save_fitted` wrote, from this guess and with this history."""
    content = yaml.safe_load(read_text(Path(path), MAX_BYTES))
    if "equations" in content:
        return load_model(path)
    if guess is None or "estimate" not in history:
        raise InputError(
            "The discovered model has Python code in it, so no later step can load it."
        )
    model = guess.with_parameters(**content["parameters"])
    covariance = history["covariance"].values
    if not (history["converged"] and np.isfinite(covariance).all()):
        return model
    return model.with_covariance(dict(zip(history["parameter"].values, covariance, strict=True)))


def _written_parameters(model: Model) -> dict[str, Any]:
    return {
        name: {"guess": value, **model.unknowns[name].written()}
        if name in model.unknowns
        else value
        for name, value in model.parameters.items()
    }


def _written_noise(model: Model) -> Any:
    written = written_noise(model.noise, model.variables)
    for name, lengths in model.noise_lengths.items():
        if name not in model.scalars:
            written[name] = {"std": written[name], "length": written_length(lengths, model.axes)}
    return written


def _written_initial(model: Model, folder: Path) -> dict[str, Any]:
    if model.initial_joint:
        return {key: array.tolist() for key, array in model.initial_joint.given.items()}
    means, stds = model.unpacked(model.initial_mean), model.unpacked(model.initial_std)
    written: dict[str, Any] = {}
    for name, mean, std in zip(model.variables, means, stds, strict=True):
        written[name] = {}
        for part, values in {"mean": mean, "std": std}.items():
            if formula := model.initial_formulas.get((name, part)):
                written[name][part] = formula.text
            elif part == "mean" and name in model.initial_files:
                written[name][part] = os.path.relpath(model.initial_files[name], folder.resolve())
            else:
                written[name][part] = values.tolist() if np.ptp(values) else values.item(0)
    for name, lengths in model.initial_lengths.items():
        if name not in model.scalars:
            written[name]["length"] = written_length(lengths, model.axes)
    return written
