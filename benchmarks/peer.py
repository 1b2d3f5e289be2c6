"""A peer in its own environment, which runs once for every line of settings that it is sent."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Scores = dict[str, float]


class Peer:
    """`script` gets the arrays, and has read them by the time that this exists."""

    def __init__(self, python: Path, script: str, **arrays: Any) -> None:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "arrays.npz"
            np.savez(path, **arrays)
            command = [python, Path(__file__).with_name(script), path]
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )
            self._answer()

    def __call__(self, **settings: Any) -> Scores:
        assert self.process.stdin
        print(json.dumps(settings), file=self.process.stdin, flush=True)
        return self._answer()

    def _answer(self) -> Scores:
        assert self.process.stdout
        for line in self.process.stdout:
            if line.startswith("{"):
                return json.loads(line)
        raise RuntimeError("The peer has stopped.")


def ask_once(python: str, script: str, given: Any) -> Any:
    """What a peer's script prints last, as JSON, when it is given a file of the same."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "given.json"
        path.write_text(json.dumps(given))
        said = subprocess.check_output([python, Path(__file__).with_name(script), path])
    return json.loads(said.splitlines()[-1])


def serve(prepare: Callable[..., Callable[..., Scores]]) -> None:
    """The peer's side."""
    with np.load(sys.argv[1]) as arrays:
        run = prepare(**arrays)
    print("{}", flush=True)
    for line in sys.stdin:
        print(json.dumps(run(**json.loads(line))), flush=True)


def rmse(mean: Any, truth: Any) -> float:
    """The time mean of the RMS error over the variables, after the first tenth of the record."""
    errors = (np.asarray(mean) - truth)[len(truth) // 10 :]
    return float(np.sqrt(np.einsum("ki,ki->k", errors, errors) / truth.shape[1]).mean())
