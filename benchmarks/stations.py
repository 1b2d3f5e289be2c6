"""A study of many small stations on two cores, beside a plain Python loop on one.

Both write the same files for each station. They start with their kernels compiled, and are timed as
whole commands.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best

STATIONS, ROWS = 200, 100
MODEL = Path(__file__).resolve().parents[1] / "examples" / "nile.yaml"
STUDY = """
studies:
  stations: {model: nile.yaml, observations: data/*.csv, steps: [fit, verify, smooth], from: 70}
"""
LOOP = """
import warnings
from pathlib import Path
import enkbs

warnings.simplefilter("ignore")
model = enkbs.load_model("nile.yaml")
for file in sorted(Path("data").glob("*.csv")):
    folder = Path("loop", f"observations={file.stem}")
    fitted = enkbs.fit(model, file)
    enkbs.save_model(fitted.model, folder / "fit.yaml")
    verified = enkbs.verify(model, file, from_=70)
    smoothed = enkbs.smooth(fitted.model, file)
    for step, result in {"fit": fitted, "verify": verified, "smooth": smoothed}.items():
        enkbs.write_artifact(result, folder / f"{step}.nc")
        enkbs.write_artifact(result, folder / f"{step}.csv")
        enkbs.plot(result, folder / f"{step}.png")
"""
COMMANDS = {
    "loop": ["-c", LOOP],
    "study": ["-m", "enkbs", "study", "study.yaml", "--cores", "2"],
}


def write_project(folder: Path, stations: int) -> None:
    (folder / "data").mkdir(parents=True)
    shutil.copy(MODEL, folder)
    (folder / "study.yaml").write_text(STUDY)
    generator = np.random.default_rng(1)
    for number in range(stations):
        level = 1000 + generator.normal(0, 40, ROWS).cumsum()
        record = pd.DataFrame({"time": range(ROWS), "flow": generator.normal(level, 120).round()})
        record.to_csv(folder / "data" / f"{number:03}.csv", index=False)


def seconds(folder: Path, side: str) -> float:
    line, environment = [sys.executable, *COMMANDS[side]], os.environ | {"OMP_NUM_THREADS": "1"}
    return best(
        lambda: subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True),
        1,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        warm_up, project = Path(name, "warm_up"), Path(name, "project")
        write_project(warm_up, 2)
        write_project(project, STATIONS)
        for side in COMMANDS:
            seconds(warm_up, side)
        loop, study = (seconds(project, side) for side in COMMANDS)
        for table in (project / "loop").glob("*/*.csv"):
            other = project / "results/studies/stations" / table.relative_to(project / "loop")
            if table.read_bytes() != other.read_bytes():
                sys.exit(f"The two sides differ in {table.relative_to(project)}.")
    print(f"The loop took {loop:.0f} s on one core, and the study {study:.0f} s on two.")


if __name__ == "__main__":
    main()
