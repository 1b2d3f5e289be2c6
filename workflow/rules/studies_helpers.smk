"""The paths, specs and sizes of the jobs in studies.smk."""


def study_runs(name):
    """(path without suffix, step, settings) of each run."""
    study = CONFIG.studies[name]
    return [
        (f"{RESULTS}/studies/{name}/{cell}/{step}", step, settings)
        for step in study.steps
        for cell, settings in study_specs.cells(study).items()
    ]


def study_spec(wildcards):
    return study_specs.step(CONFIG.studies[wildcards.study], wildcards.step, wildcards.cell)


def study_files(wildcards):
    return study_specs.inputs(CONFIG.studies[wildcards.study])


def simulated(wildcards):
    path = f"{RESULTS}/studies/{wildcards.study}/simulation.nc"
    return [path] if CONFIG.studies[wildcards.study].simulate else []


def learnt(wildcards):
    """The model and the result of the last earlier step that changes the model."""
    step = CONFIG.studies[wildcards.study].learnt_before(wildcards.step)
    stem = f"{RESULTS}/studies/{wildcards.study}/{wildcards.cell}/{step}"
    return {"model": f"{stem}.yaml", "learnt": f"{stem}.nc"} if step else {}


def study_size(wildcards):
    """Roughly how many numbers a study holds; the model itself is not read here."""
    study = CONFIG.studies[wildcards.study]
    if study.simulate:
        return 20 * study.simulate.steps
    return sum(map(os.path.getsize, filter(os.path.exists, study.observations)))


def study_updates(wildcards):
    options = study_spec(wildcards).options
    rounds = {"smooth": 4, "fit": 100}.get(wildcards.step, 300)
    members = options.get("members", 100) * options.get("substeps", 1)
    return study_size(wildcards) / 8 * members * rounds


def summary_rows(wildcards):
    return [{"step": step} | settings for _, step, settings in study_runs(wildcards.study)]


_runs = [run for name in CONFIG.studies for run, _, _ in study_runs(name)]
_simulated = [name for name, study in CONFIG.studies.items() if study.simulate]
STUDY_ARTIFACTS = [f"{RESULTS}/studies/{name}/simulation.nc" for name in _simulated]
STUDY_ARTIFACTS += [f"{run}.nc" for run in _runs]
STUDY_RESULTS = [f"{RESULTS}/studies/{name}/summary.csv" for name in CONFIG.studies]
STUDY_RESULTS += [f"{run}.png" for run in _runs]
