"""The paths, specs and sizes of the jobs in dyad.smk."""

DYAD = CONFIG.dyad


def dyad_run(cause, members, *stages):
    return [f"{RESULTS}/dyad/causality/{cause}/members={members}/{stage}.nc" for stage in stages]


def dyad_spec(wildcards):
    members = int(wildcards.members)
    if wildcards.part == "convergence":
        return specs.dyad_size_run(DYAD, members)
    return specs.dyad_run(DYAD, wildcards.cause, members)


def dyad_steps(wildcards):
    return getattr(DYAD, wildcards.part).steps


def dyad_updates(wildcards):
    return 2 * dyad_steps(wildcards) * int(wildcards.get("members", 10))


MANY, FEW = DYAD.causality.members, DYAD.causality.few_members
STAGES = "filter", "smoother", "influence"
DYAD_CAUSAL_RUNS = {
    **{f"{c}_{m}": dyad_run(c, m, *STAGES) for c, m in [("v", MANY), ("v", FEW), ("u", MANY)]},
    "v_exact": [f"{RESULTS}/dyad/causality/{name}.nc" for name in ("exact", "exact_influence")],
}
DYAD_SIZES = [f"{RESULTS}/dyad/convergence/v/members={m}" for m in DYAD.convergence.members]
LIVE_PASSES = 5 / DYAD.causality.dt  # lagged smoothers merge within a few time units
