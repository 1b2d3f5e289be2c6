"""What a script sees of Snakemake, and how its outcome reaches the log and the console."""

import gc

from enkbs.pipeline.standby import hand_over, in_worker

hand_over()

# Collecting garbage while importing and while exiting takes a third of a short job's time.
# A worker of the standby does neither, and must collect what one job leaves before the next.
if not in_worker():
    gc.disable()

import json
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from time import time
from types import SimpleNamespace
from typing import Any, TypeVar

import xarray as xr
from pydantic import TypeAdapter

from enkbs.errors import EnkbsError, EnkbsWarning
from enkbs.io.artifacts import read_artifact, write_artifact

S = TypeVar("S")


class Job:
    def __init__(self, snakemake: Any) -> None:
        self.input = snakemake.input
        self.output = snakemake.output
        self.threads = snakemake.threads
        self.messages: list[str] = []
        self._given = json.loads(snakemake.params.job)["spec"]

    def spec(self, kind: type[S]) -> S:
        """The job's slice of the config."""
        return TypeAdapter(kind).validate_python(self._given)

    def tell(self, message: object, *_: Any) -> None:
        """Print a message, such as a warning, and keep it for the log."""
        self.messages.append(str(message))
        print(f"{self.output[0]}: {message}", file=sys.stderr)

    def read(self, name: str) -> xr.Dataset:
        """The named input. Several artifacts under one name are read as one."""
        paths = self.input[name]
        return merged([paths] if isinstance(paths, str) else paths)

    def stack(self, name: str, dimension: str) -> xr.Dataset:
        """The artifacts under one name, end to end."""
        return xr.concat([read_artifact(path) for path in self.input[name]], dimension)

    def write(self, dataset: xr.Dataset) -> None:
        """Write the first output, with this job's spec among its settings."""
        settings = json.loads(dataset.attrs.get("settings", "{}")) | {"job": self._given}
        write_artifact(dataset.assign_attrs(settings=json.dumps(settings)), self.output[0])


def merged(paths: Sequence[str]) -> xr.Dataset:
    parts = [read_artifact(path) for path in paths]
    for part in parts[1:]:
        parts[0] = parts[0].assign(part.data_vars).assign_attrs(part.attrs)
    return parts[0]


def run(main: Callable[[Job], None], script: dict[str, Any]) -> None:
    """Run `main`. Snakemake puts its object among the script's globals, or gives arguments."""
    snakemake = script.get("snakemake") or _from_arguments(*sys.argv)
    job = Job(snakemake)
    ending = ""
    started = time()

    warnings.showwarning = job.tell  # type: ignore[assignment]
    warnings.simplefilter("always", EnkbsWarning)
    _skip_garbage()
    try:
        main(job)
        seconds = time() - started
        ending = f"{snakemake.rule} finished in {seconds:.1f} s with {_peak_megabytes()} MB"
    except Exception as error:
        ending = traceback.format_exc()
        sys.exit(f"Error in {snakemake.rule}: {error if isinstance(error, EnkbsError) else ending}")
    finally:
        _skip_garbage()
        with suppress(OSError):  # a full disk must not hide the message above
            text = "\n".join([*job.messages, ending, ""])
            Path(snakemake.log[0]).write_text(text, encoding="utf-8")


def _from_arguments(script: str, threads: str, log: str, job: str, *output: str) -> Any:
    """Stand in for Snakemake's object. Such a job finds its inputs by its spec and its output."""
    rule, params = Path(script).stem, SimpleNamespace(job=job)
    return SimpleNamespace(
        rule=rule, threads=int(threads), log=[log], params=params, input=[], output=output
    )


def _skip_garbage() -> None:
    if not in_worker():
        gc.freeze()
        gc.enable()


def _peak_megabytes() -> int:
    """0 where the system does not say."""
    if sys.platform == "win32":
        return 0
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak >> (20 if sys.platform == "darwin" else 10)
