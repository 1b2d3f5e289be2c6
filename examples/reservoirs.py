"""A model whose step is a separate program, driven through files.

enkbs simulate examples/reservoirs.py:model --duration 15 --dt 1 -o gauge.csv
enkbs smooth examples/reservoirs.py:model gauge.csv --observe gauge --members 10 -o levels.csv
"""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import enkbs

PROGRAM = [sys.executable, "-S", str(Path(__file__).with_name("reservoirs_program.py"))]
DAYS = 1.0


def step(state: np.ndarray, t: float, rate: float) -> np.ndarray:
    """With an executor, `state` is one member. Each gets a folder of its own."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "input.txt"), [*state[:, 0], DAYS, rate])
        command = [*PROGRAM, "input.txt", "output.txt"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr.strip())
        return np.loadtxt(Path(folder, "output.txt"))[:, None]


model = enkbs.Model.from_step(
    ["upper", "lower"],
    step,
    dt=DAYS,
    noise={"upper": 0.4, "lower": 0.02},
    parameters={"rate": 0.5},
    initial={"upper": {"mean": 4, "std": 1}, "lower": {"mean": 2, "std": 0.3}},
    time_unit="day",
    measurements={"gauge": {"value": "lower", "error": 0.03}},
    bounds={"upper": {"min": 0}, "lower": {"min": 0}},
    executor=ThreadPoolExecutor(4),  # threads will do, since each only waits for its program
)
