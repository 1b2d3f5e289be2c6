"""The checked config, and the helpers that every rule uses. No NumPy or Numba loads here."""

import json
import math
import sys

# A checkout runs its own library, whichever one is installed.
if (HOME / "enkbs").is_dir():
    sys.path.insert(0, str(HOME))
    os.environ["PYTHONPATH"] = os.pathsep.join(
        filter(None, [str(HOME), os.environ.get("PYTHONPATH")])
    )
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # it fails on some cluster file systems

from enkbs.digest import source_digest
from enkbs.errors import InputError
from enkbs.paper import printed, specs, trial_specs
from enkbs.paper.config import Config
from enkbs.paper.specs import spell
from enkbs.settings import checked


def stop(error):
    raise WorkflowError(f"The config is not valid.\n{error}") from None


try:
    CONFIG = checked(Config, config)
except InputError as error:
    stop(error)

RESULTS = CONFIG.results
TABLES = f"{RESULTS}/tables"
LOGS = f"{RESULTS}/logs"
SCRIPTS = HOME / "scripts"
ENVIRONMENT = str(HOME / "environment.yml")


wildcard_constraints:
    radius=r"[\d.e-]+",
    inflation=r"[\d.e-]+",
    members=r"\d+",
    last=r"\d+",
    seed=r"\d+",
    cause="u|v",
    part="causality|convergence",
    sampler="enkbs|exact",
    study=r"[\w-]+",
    cell=r"[^/]+",


def check_before_first_job():
    from enkbs.paper.preflight import preflight

    try:
        preflight(CONFIG)
    except InputError as error:
        stop(error)


def at(value, wildcards):
    return value(wildcards) if callable(value) else value


def job(script, spec=None):
    """A rule's one parameter: its slice of the config, and a digest of all the code that it runs.

    One string, because Snakemake compares parameters as an unordered set of values.
    """
    source = source_digest(SCRIPTS / f"{script}.py")
    return lambda wildcards: json.dumps({"spec": at(spec, wildcards), "source": source})


def needs(kept=0, updates=0):
    """Memory and minutes for a job that holds `kept` numbers and makes `updates` of one member's
    variable. Both leave a margin for a slow node and a cold kernel cache, and double on a retry."""
    return {
        "mem_mb": lambda wildcards, attempt: (600 + math.ceil(at(kept, wildcards) * 32e-6))
        * 2 ** (attempt - 1),
        "runtime": lambda wildcards, attempt: (2 + math.ceil(at(updates, wildcards) * 1e-7 / 60))
        * 2 ** (attempt - 1),
    }


def cores(updates):
    """A second thread draws the noise ahead, which pays only in a long job."""
    return lambda wildcards: 2 if at(updates, wildcards) > 2e8 else 1


def caption(name):
    return str(HOME / "workflow" / "captions" / f"{name}.rst")


def table(name, suffix="csv", category="Tables"):
    path = f"{TABLES}/{name}.{suffix}"
    return report(path, caption=caption(name), category=category, labels={"table": f"{name}.{suffix}"})


def picture(name, category="Figures"):
    path = f"{RESULTS}/figures/{name}.png"
    return report(path, caption=caption(name), category=category, labels={"figure": name})


def figures(experiment=""):
    names = [name for name in FIGURES if experiment in name]
    return [f"{RESULTS}/figures/{name}.{kind}" for name in names for kind in ("png", "pdf")]


def lorenz96_cell(radius, inflation, stage):
    return f"{RESULTS}/lorenz96/radius={spell(radius)}/inflation={spell(inflation)}/{stage}.nc"


def lorenz96_spec(wildcards):
    return specs.lorenz96_run(CONFIG.lorenz96, float(wildcards.radius), float(wildcards.inflation))


def dyad_run(cause, members, *stages):
    return [f"{RESULTS}/dyad/causality/{cause}/members={members}/{stage}.nc" for stage in stages]


def dyad_spec(wildcards):
    members = int(wildcards.members)
    if wildcards.part == "convergence":
        return specs.dyad_size_run(CONFIG.dyad, members)
    return specs.dyad_run(CONFIG.dyad, wildcards.cause, members)


def dyad_steps(wildcards):
    return getattr(CONFIG.dyad, wildcards.part).steps


def dyad_updates(wildcards):
    return 2 * dyad_steps(wildcards) * int(wildcards.get("members", 10))


def history(sampler, last=CONFIG.lorenz84.iterations):
    return f"{RESULTS}/lorenz84/{sampler}/through_{last}.nc"


def previous_block(wildcards):
    """Blocks end at multiples of `block`, so more iterations leave the finished ones as they are."""
    block = CONFIG.lorenz84.block
    boundary = (int(wildcards.last) - 1) // block * block
    return [history(wildcards.sampler, boundary)] if boundary > 0 else []


def block_updates(wildcards):
    members = CONFIG.lorenz84.members if wildcards.sampler == "enkbs" else 2
    return 3 * CONFIG.lorenz84.steps * members * CONFIG.lorenz84.block


def trial_updates(wildcards):
    spec = trial_specs.trial(CONFIG, wildcards.trial, int(wildcards.seed))
    if "truth" not in spec:
        return 1e5 * sum(spec["members"])
    steps = spec["truth"]["duration"] / spec["truth"]["dt"]
    width = {"lorenz96": 3 * L96.size, "dyad": LIVE_PASSES / 10, "discovery": 3}[spec["kind"]]
    work = (run["settings"]["members"] * run.get("updates", 1) for _, run in spec["runs"])
    return steps * width * sum(work)


def study_cells(name):
    """By folder name, each combination of a study's settings."""
    return {
        ",".join(f"{key}={spell(value)}" for key, value in settings.items()) or "default": settings
        for settings in CONFIG.studies[name].combinations()
    }


def study_runs(name):
    """(path without suffix, step, settings) of each run."""
    return [
        (f"{RESULTS}/studies/{name}/{cell}/{step}", step, settings)
        for step in CONFIG.studies[name].steps
        for cell, settings in study_cells(name).items()
    ]


def study_model(wildcards):
    model = CONFIG.studies[wildcards.study].model
    return [model] if os.path.isfile(model) else []


def study_observations(wildcards):
    simulated = f"{RESULTS}/studies/{wildcards.study}/simulation.nc"
    return CONFIG.studies[wildcards.study].observations or simulated


def study_spec(wildcards):
    study, step = CONFIG.studies[wildcards.study], wildcards.step
    own = {
        "smooth": ["thin"],
        "causality": ["thin", "causes", "effects", "backward"],
        "discover": ["iterations"],
    }
    settings = study_cells(wildcards.study)[wildcards.cell]
    return {
        "model": study.model,
        "step": step,
        "reading": specs.pick(study, "time_column", "date_order", "decimal", "missing"),
        "options": specs.pick(study, "observe", *own[step]) | settings,
    }


def study_size(wildcards):
    """Roughly how many numbers a study holds; the model itself is not read here."""
    study = CONFIG.studies[wildcards.study]
    return 20 * study.simulate.steps if study.simulate else os.path.getsize(study.observations)


def study_updates(wildcards):
    options = study_spec(wildcards)["options"]
    rounds = {"smooth": 1, "causality": 300, "discover": options.get("iterations")}[wildcards.step]
    return study_size(wildcards) / 8 * options.get("members", 100) * options.get("substeps", 1) * rounds


def shown(paths):
    """Each figure or table of a report, with the name of its caption."""
    return [(path, "study" if "/studies/" in path else Path(path).stem) for path in paths]
