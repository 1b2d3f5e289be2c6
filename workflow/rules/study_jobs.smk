"""From wildcards to the paths, specs and sizes of a study's jobs."""

STEP_KEYS = {
    "smooth": ["thin", "forecast", "every", "parameter_uncertainty", "filter_only"],
    "causality": ["thin", "every", "causes", "effects", "backward"],
    "fit": ["iterations"],
    "discover": ["iterations"],
}
NOT_FOR_FIT = "method", "scheme", "radius", "inflation", "inflation_rate"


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


@cache
def study_files(name):
    """The user's files count by content: a copy may be older, and a name may hold braces."""
    study = CONFIG.studies[name]
    inputs = study.simulate and study.simulate.inputs
    files = [study.model, *(study.observations or ()), inputs or ""]
    digests = [file_digest(Path(file)) for file in files if os.path.isfile(file)]
    return {"model": study.model, "observations": study.observations, "digests": digests}


def simulated(wildcards):
    path = f"{RESULTS}/studies/{wildcards.study}/simulation.nc"
    return [path] if CONFIG.studies[wildcards.study].simulate else []


def simulation_spec(wildcards):
    return study_files(wildcards.study) | specs.pick(CONFIG.studies[wildcards.study], "simulate")


def study_spec(wildcards):
    study, step = CONFIG.studies[wildcards.study], wildcards.step
    options = specs.pick(study, "observe", *STEP_KEYS[step])
    options |= study_cells(wildcards.study)[wildcards.cell]
    if step == "fit":
        options = {key: value for key, value in options.items() if key not in NOT_FOR_FIT}
    return study_files(wildcards.study) | {
        "step": step,
        "reading": specs.pick(study, *Reading.model_fields),
        "run_column": study.run_column,
        "options": {key: value for key, value in options.items() if value is not None},
    }


def study_size(wildcards):
    """Roughly how many numbers a study holds; the model itself is not read here."""
    study = CONFIG.studies[wildcards.study]
    return 20 * study.simulate.steps if study.simulate else sum(map(os.path.getsize, study.observations))


def study_updates(wildcards):
    options = study_spec(wildcards)["options"]
    rounds = {"smooth": 4, "causality": 300, "fit": 100, "discover": 300}[wildcards.step]
    members = options.get("members", 100) * options.get("substeps", 1)
    return study_size(wildcards) / 8 * members * rounds


def summary_rows(wildcards):
    return [{"step": step} | settings for _, step, settings in study_runs(wildcards.study)]
