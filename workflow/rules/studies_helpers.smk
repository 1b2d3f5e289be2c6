"""The paths, specs and sizes of the jobs in studies.smk."""

import hashlib

from enkbs.errors import listing
from enkbs.pipeline.studies import specs as study_specs
from enkbs.pipeline.studies.failures import remove_failures
from enkbs.pipeline.studies.runs import runs_of

STUDIES = f"{RESULTS}/studies"
SIMULATION_STEM = r"simulation(\+[^/]+)?"
STUDY_TABLES = "summary", "parameters", "scores", "warnings", "ranking", "ranking_by_record"


def checked_runs(name, study):
    """The files of a module's studies need not exist yet, since another rule may make them."""
    try:
        runs = runs_of(study)
    except InputError as error:
        stop(f"studies.{name}: {error}")
    files = {f: key for run in runs.values() for f, key in study_specs.all_files(run).items()}
    missing = [
        f"studies.{name}.{key}: there is no file {file!r}"
        for file, key in files.items()
        if not (IS_MODULE or os.path.isfile(file))
    ]
    if missing:
        stop("\n".join(missing))
    if (unused := study.unused_options()) and not workflow.remote_exec:
        logger.warning(f"studies.{name}: none of its steps uses {listing(unused)}.")
    return runs


STUDY_RUNS = {name: checked_runs(name, study) for name, study in CONFIG.studies.items()}


def study_outcomes(name, suffix):
    """The step, the swept values and the path of each result."""
    return [
        (step, run.labels, f"{STUDIES}/{name}/{cell}/{step}.{suffix}")
        for step in CONFIG.studies[name].steps
        for cell, run in STUDY_RUNS[name].items()
    ]


def study_paths(name, suffix):
    return [path for _, _, path in study_outcomes(name, suffix)]


def cell_patterns():
    """A suffix for the rules' names, and a pattern of folders, for each number of swept keys.

    Snakemake cannot send a wildcard that holds a comma to a cluster. So each part of a folder's name
    is a wildcard of its own.
    """
    counts = sorted({cell.count(",") + 1 for runs in STUDY_RUNS.values() for cell in runs} or {1})
    for count in counts:
        parts = ["cell", *(f"cell{number}" for number in range(2, count + 1))]
        workflow.global_wildcard_constraints(**dict.fromkeys(parts, "[^/,]+"))
        yield f"_{count}_keys" * (count > counts[0]), ",".join(f"{{{part}}}" for part in parts)


def cell_of(wildcards):
    count = sum(name.startswith("cell") for name in wildcards.keys())
    return ",".join([wildcards.cell, *(wildcards[f"cell{n}"] for n in range(2, count + 1))])


def run_of(wildcards):
    return STUDY_RUNS[wildcards.study][cell_of(wildcards)]


def simulated_run(wildcards):
    runs = STUDY_RUNS[wildcards.study].values()
    return next(run for run in runs if run.simulation() == wildcards.simulation)


def study_spec(wildcards):
    return study_specs.step(run_of(wildcards), wildcards.step)


def study_inputs(wildcards):
    """The user's files, any simulation, and what the last step that changes the model has left."""
    run, folder = run_of(wildcards), f"{STUDIES}/{wildcards.study}"
    paths = study_specs.inputs(run, wildcards.step)
    if run.simulation():
        paths.append(f"{folder}/{run.simulation()}.nc")
    if earlier := run.learnt_before(wildcards.step):
        paths += [f"{folder}/{cell_of(wildcards)}/{earlier}.{suffix}" for suffix in ("yaml", "nc")]
    return paths


def simulation_size(wildcards):
    return 20 * CONFIG.studies[wildcards.study].simulate.steps


def study_size(wildcards):
    """Roughly how many numbers a run holds; the model itself is not read here."""
    if files := run_of(wildcards).options["observations"]:
        return sum(map(os.path.getsize, filter(os.path.exists, files)))
    return simulation_size(wildcards)


def study_updates(wildcards):
    options = run_of(wildcards).options
    rounds = {"smooth": 4, "fit": 100}.get(wildcards.step, 300)
    members = (options["members"] or 100) * (options["substeps"] or 1)
    return study_size(wildcards) / 8 * members * rounds


def study_threads(wildcards):
    return run_of(wildcards).options["threads"] or cores(study_updates)(wildcards)


def summary_spec(wildcards):
    """It has a digest of every step's spec, since Snakemake does not check a deleted failure's."""
    runs = STUDY_RUNS[wildcards.study].values()
    specs = "".join(repr(study_specs.step(run, step)) for run in runs for step in run.steps)
    return study_outcomes(wildcards.study, "nc"), hashlib.sha256(specs.encode()).hexdigest()


def study_report_spec(wildcards):
    given = CONFIG.studies[wildcards.study].model_dump(exclude_unset=True, by_alias=True)
    return {
        "name": wildcards.study,
        "figures": study_outcomes(wildcards.study, "png"),
        "config": given,
    }


def report_failed_steps():
    """End with an error if a step of a study has failed, now that the tables say so."""
    outputs = [path for job in workflow.dag.jobs for path in job.output if path.startswith(STUDIES)]
    by_step = {os.path.splitext(path)[0]: text for path, text in remove_failures(outputs).items()}
    lines = [f"{path}: {text}" for path, text in sorted(by_step.items())]
    if lines:
        more = [f"The other {len(lines) - 10} are in warnings.csv."] * (len(lines) > 10)
        heading = f"{len(lines)} step(s) of the studies failed. All the others are done."
        raise WorkflowError("\n".join([heading, *lines[:10], *more]))


_simulations = {(name, run.simulation()) for name in STUDY_RUNS for run in STUDY_RUNS[name].values()}
_figures = [path for name in STUDY_RUNS for path in study_paths(name, "png")]
STUDY_ARTIFACTS = sorted(f"{STUDIES}/{name}/{stem}.nc" for name, stem in _simulations if stem)
STUDY_ARTIFACTS += [path for name in STUDY_RUNS for path in study_paths(name, "nc")]
STUDY_SHOWN = [f"{STUDIES}/{name}/summary.csv" for name in STUDY_RUNS] + _figures
STUDY_RESULTS = STUDY_SHOWN + [f"{STUDIES}/{name}/report.html" for name in STUDY_RUNS]
