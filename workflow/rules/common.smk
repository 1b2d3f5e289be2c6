"""The checked config, and the helpers that every rule uses. No NumPy or Numba loads here."""

import json
import math
import sys

# A checkout runs its own library, whichever one is installed.
if (HOME / "enkbs").is_dir():
    sys.path.insert(0, str(HOME))
    _paths = filter(None, [str(HOME), os.getenv("PYTHONPATH")])
    os.environ.update(PYTHONPATH=os.pathsep.join(_paths))
# By name, since Snakemake would not quote the path of a command in the profile's own folder.
_commands = *os.get_exec_path(), str(HOME / "workflow/profiles/generic/bin")
os.environ.update(PATH=os.pathsep.join(_commands), ENKBS_PYTHON=sys.executable)
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # it fails on some cluster file systems

from pydantic_core import to_jsonable_python

from enkbs.errors import InputError
from enkbs.experiments import trial_specs
from enkbs.paper import printed, specs
from enkbs.paper.config import Config
from enkbs.pipeline import standby
from enkbs.pipeline.code_digest import code_digest
from enkbs.pipeline.config_values import spell
from enkbs.pipeline.config_files import default_files, read_config
from enkbs.base.settings import checked


def stop(error):
    """Exit with only the message, which Snakemake's --quiet must not hide."""
    print(f"The config is not valid.\n{error}", file=sys.stderr)
    raise WorkflowError("Correct the config, as the message above says.") from None


def own_config():
    """Snakemake has read the files, but by rules that turn some names and numbers into others."""
    files = default_files(HOME)
    if os.path.exists("config.yaml") and "config.yaml" not in files:
        logger.info("config.yaml has no section of the enkbs workflow, so it is not read.")
    files += workflow.config_settings.configfiles or []
    return checked(Config, read_config(files, workflow.config_settings.config or {}))


def module_config():
    """A module that is given the whole config of another workflow takes only its own keys."""
    given = config
    if config is workflow.modifier.parent_modifier.globals["config"]:
        given = {key: value for key, value in config.items() if key in Config.model_fields}
    return checked(Config, read_config([HOME / "config.yaml"], given))


try:
    CONFIG = module_config() if IS_MODULE else own_config()
except InputError as error:
    stop(error)

RESULTS = CONFIG.results
TABLES = f"{RESULTS}/tables"
LOGS = f"{RESULTS}/logs"
SCRIPTS = HOME / "scripts"
ENVIRONMENT = str(HOME / "environment.yml")
# Every estimator keeps these stages in modules of these names, which an earlier stage never runs.
LATER_STAGES = {"filter": ("smoothing", "lagged"), "smoother": ("lagged",), "discovery": ("lagged",)}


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


def start_standby():
    """Only where jobs would run on this machine, under this Python."""
    if workflow.local_exec and not workflow.deployment_settings.deployment_method:
        standby.start()


def lift_rate_limit():
    """Local jobs never reach Snakemake's default limit of 100 starts a second, but it is costly.

    For its sake every pass of the scheduler sets a timer for a further pass. The timers pile up, one
    for each finished job, until the scheduler takes a whole core. No option turns the limit off.
    """
    limit = workflow.scheduling_settings.max_jobs_per_timespan
    if workflow.local_exec and limit and limit.max_jobs >= 100 * limit.timespan:
        workflow.scheduler.job_rate_limiter = None


def check_before_first_job():
    from enkbs.paper.preflight import preflight
    from enkbs.pipeline.studies.preflight import check_study

    try:
        preflight(CONFIG)
        for name, runs in STUDY_RUNS.items():
            check_study(f"studies.{name}", runs.values())
    except InputError as error:
        stop(error)


def at(value, wildcards):
    return value(wildcards) if callable(value) else value


def job(script, spec=None):
    """A rule's one parameter: its slice of the config, and a digest of all the code that it runs.

    One string, because Snakemake compares parameters as an unordered set of values.
    """
    source = code_digest(SCRIPTS / f"{script}.py", LATER_STAGES.get(script, ()))
    return lambda wildcards: json.dumps(
        {"spec": at(spec, wildcards), "source": source}, default=to_jsonable_python
    )


def direct(script):
    """The command that runs a script without Snakemake's `script` directive.

    That directive loads Snakemake in every job, which takes as long as a small step of a study.
    Snakemake does not track a parameter that takes `input`, so moving the project reruns nothing.
    """
    python = "python" if workflow.deployment_settings.deployment_method else sys.executable
    return lambda wildcards, input: [python, str(SCRIPTS / f"{script}.py")]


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
    """A second thread draws the noise ahead, which pays only in a long job with cores to spare."""

    def count(wildcards):
        spare = workflow.non_local_exec or workflow.remote_exec or workflow.cores > 2
        return 2 if spare and at(updates, wildcards) > 2e8 else 1

    return count


def caption(name):
    return str(HOME / "workflow" / "captions" / f"{name}.rst")


def templates(page):
    return [HOME / "workflow" / "templates" / f"{name}.html.j2" for name in (page, "page", "tables")]


def table(name, suffix="csv", category="Tables"):
    path = f"{TABLES}/{name}.{suffix}"
    labels = {"table": f"{name}.{suffix}"}
    return report(path, caption=caption(name), category=category, labels=labels)


def picture(name, category="Figures"):
    path = f"{RESULTS}/figures/{name}.png"
    return report(path, caption=caption(name), category=category, labels={"figure": name})


def figures(experiment=""):
    names = [name for name in FIGURES if experiment in name]
    return [f"{RESULTS}/figures/{name}.{kind}" for name in names for kind in ("png", "pdf")]


def shown(paths):
    """Each figure or table of a report, with the name of its caption."""
    return [(path, "study" if "/studies/" in path else Path(path).stem) for path in paths]
