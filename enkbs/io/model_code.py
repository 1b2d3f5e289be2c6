"""A model from a Python file. Unlike a YAML file, such a file is executed."""

import importlib.util
import os
import sys
import traceback
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

from enkbs.base.user_code import split_code
from enkbs.errors import EnkbsError, InputError, listing
from enkbs.io.files import read_bytes
from enkbs.models.fields import Field
from enkbs.models.model import Model
from enkbs.models.noise import written_noise

MAX_BYTES = 10**8


def load_code(path: Path, name: str) -> Model:
    """`name` is that of a model in the file, or of a function that returns one."""
    if not name.isidentifier():
        raise InputError(f"Name the model in the file, as in {path}:model.")
    source = read_bytes(path, MAX_BYTES)
    try:
        module = _execute(source, path.resolve())
        found = getattr(module, name, None)
        model = found() if callable(found) else found
    except EnkbsError as error:
        raise InputError(f"{path}{_failing_line(error, path)}: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path}{_failing_line(error, path)}: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(model, Model):
        models = [key for key, value in vars(module).items() if isinstance(value, Model)]
        raise InputError(
            f"{path} has no enkbs.Model called {name!r}, nor a function of that name that returns "
            f"one. Its models: {listing(models) or 'none'}."
        )
    return replace(model, source=f"{path.resolve()}:{name}", new_terms={})


def _execute(source: bytes, path: Path) -> ModuleType:
    """Run the file afresh, but register it as an import would, so that other processes find it."""
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    name = path.stem
    if not _imports_as(name, path):
        name = f"_enkbs_model_{name.replace('.', '_')}"
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    exec(compile(source, path, "exec"), vars(module))
    return module


def _imports_as(name: str, path: Path) -> bool:
    """Say whether importing this name gives this file."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None) == str(path)
    spec = importlib.util.find_spec(name) if "." not in name else None
    return spec is not None and spec.origin == str(path)


def _failing_line(error: BaseException, path: Path) -> str:
    """Name the last line of the file that the error passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
    return f", line {lines[-1]}" if lines else ""


def written_code(model: Model, path: Path) -> str:
    """Return a Python file that loads the model's own file, and makes this model of that one.

    It holds the parameters, the added terms and the noise, which are what a discovery changes.
    """
    if not (code := split_code(model.source)):
        raise InputError(
            "A model with Python code can be saved only if it was loaded from a file, as "
            '`load_model("my_model.py:name")`. Otherwise use `pickle`, or keep the '
            "call of `with_terms`."
        )
    if code[0] == path.resolve():
        raise InputError(f"{path} holds the model's own code. Choose another name.")
    source = f"{os.path.relpath(code[0], path.resolve().parent)}:{code[1]}"
    changes = changes_of(model)
    return (
        '"""The model of another file, with fitted parameters and further terms."""\n\n'
        "from pathlib import Path\n\nimport enkbs\n\n"
        f"model = enkbs.load_model(Path(__file__).parent / {source!r})\n"
        f"model = model.with_parameters(**{changes['parameters']!r})\n"
        f"model = model.with_terms({changes['terms']!r}, noise={changes['noise']!r})\n"
    )


def changes_of(model: Model) -> dict[str, Any]:
    """Return the parameters, and the arguments of `with_terms` that lead here from the source."""
    is_text = not isinstance(model.noise, Field) or bool(model.noise.texts)
    return {
        "parameters": model.all_values,
        "terms": dict(model.new_terms),
        "noise": written_noise(model.noise, model.variables) if is_text else None,
    }
