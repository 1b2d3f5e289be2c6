"""What a script sees of Snakemake, and how its outcome reaches the log and the console."""

import gc

from enkbs.pipeline.standby import hand_over

hand_over()

# Collecting garbage while importing and while exiting takes a third of a short job's time.
gc.disable()

import json
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from time import time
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
        self._given = json.loads(snakemake.params.job)["spec"]

    def spec(self, kind: type[S]) -> S:
        """The job's slice of the config."""
        return TypeAdapter(kind).validate_python(self._given)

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
    """Run `main`. Snakemake puts its object among the script's globals."""
    snakemake = script["snakemake"]
    lines = []
    started = time()

    def tell(message: object, *_: Any) -> None:
        lines.append(str(message))
        print(f"{snakemake.output[0]}: {message}", file=sys.stderr)

    warnings.showwarning = tell  # type: ignore[assignment]
    warnings.simplefilter("always", EnkbsWarning)
    gc.freeze()
    gc.enable()
    try:
        main(Job(snakemake))
        seconds = time() - started
        lines.append(f"{snakemake.rule} finished in {seconds:.1f} s with {_peak_megabytes()} MB")
    except Exception as error:
        lines.append(traceback.format_exc())
        sys.exit(
            f"Error in {snakemake.rule}: {error if isinstance(error, EnkbsError) else lines[-1]}"
        )
    finally:
        gc.freeze()
        with suppress(OSError):  # a full disk must not hide the message above
            Path(snakemake.log[0]).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _peak_megabytes() -> int:
    """0 where the system does not say."""
    if sys.platform == "win32":
        return 0
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak >> (20 if sys.platform == "darwin" else 10)
