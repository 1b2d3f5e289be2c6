"""From wildcards to the paths, specs and sizes of a study's jobs."""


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
    files = {key: getattr(study, key) or "" for key in ("model", "observations")}
    files["inputs"] = (study.simulate and study.simulate.inputs) or ""
    digests = {key: file_digest(Path(file)) for key, file in files.items() if os.path.isfile(file)}
    return files | {"digests": digests}


def simulated(wildcards):
    path = f"{RESULTS}/studies/{wildcards.study}/simulation.nc"
    return [path] if CONFIG.studies[wildcards.study].simulate else []


def simulation_spec(wildcards):
    return study_files(wildcards.study) | specs.pick(CONFIG.studies[wildcards.study], "simulate")


def study_spec(wildcards):
    study, step = CONFIG.studies[wildcards.study], wildcards.step
    own = {
        "smooth": ["thin", "forecast", "every", "filter_only"],
        "causality": ["thin", "every", "causes", "effects", "backward"],
        "discover": ["iterations"],
    }
    settings = study_cells(wildcards.study)[wildcards.cell]
    return study_files(wildcards.study) | {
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
    members = options.get("members", 100) * options.get("substeps", 1)
    return study_size(wildcards) / 8 * members * rounds


def summary_rows(wildcards):
    return [{"step": step} | settings for _, step, settings in study_runs(wildcards.study)]
