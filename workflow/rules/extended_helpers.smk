"""The paths, specs and sizes of the jobs in extended.smk."""

TRIALS = {
    name: [f"{RESULTS}/extended/{name}/seed={seed}.nc" for seed in seeds]
    for name, seeds in trial_specs.seeds(CONFIG).items()
}
EXTENDED_TABLES = ["claims", "robustness", "ablation", "tuning", "stability"]
EXTENDED_TABLES += ["links", "twins", "coverage", "recovery", "fields", "plane", "unlinked"]
EXTENDED_FIGURES = {
    "robustness": "robustness",
    "linear_convergence": "linear",
    "dyad_convergence": "dyad",
}
EXTENDED_RESULTS = [f"{TABLES}/{name}.csv" for name in EXTENDED_TABLES] + [
    f"{RESULTS}/figures/extended_{name}.png" for name in EXTENDED_FIGURES
]


def trial_spec(wildcards):
    return trial_specs.trial(CONFIG, wildcards.trial, int(wildcards.seed))


def trial_updates(wildcards):
    """Roughly, for the time limit."""
    spec = trial_spec(wildcards)
    if spec.kind in ("linear", "links"):
        return 1e5 * sum(spec.members)
    if spec.kind == "coverage":
        return 1e7 * sum(span.records for _, span in spec.spans)
    if spec.kind in ("fields", "unlinked"):
        return 1e10
    if spec.kind in ("twins", "chaos", "waves", "plane"):
        return 1e9
    width = {"ring": 3 * L96.size, "dyad": LIVE_PASSES / 10, "discovery": 3}[spec.kind]
    members = sum(run.settings.members * getattr(run, "updates", 1) for _, run in spec.runs)
    return spec.truth.duration / spec.truth.dt * width * members
