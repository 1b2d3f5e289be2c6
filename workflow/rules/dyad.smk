"""The dyad: causality in both directions, and convergence to the exact smoother.

`cause` is the hidden variable. The `part` of the config decides which truth a run is on.
"""


include: "dyad_helpers.smk"


rule dyad_truth:
    output:
        f"{RESULTS}/dyad/{{part}}/truth.nc",
    log:
        f"{LOGS}/dyad/{{part}}_truth.log",
    params:
        job=job("truth", lambda w: specs.dyad_truth(DYAD, w.part)),
    threads: 1
    resources:
        **needs(dyad_steps, dyad_updates),
    group:
        "dyad_truths"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/truth.py"


rule dyad_filter:
    input:
        truth=rules.dyad_truth.output,
    output:
        f"{RESULTS}/dyad/{{part}}/{{cause}}/members={{members}}/filter.nc",
    log:
        f"{LOGS}/dyad/{{part}}_{{cause}}_{{members}}_filter.log",
    params:
        job=job("filter", dyad_spec),
    threads: cores(dyad_updates)
    resources:
        **needs(dyad_steps, dyad_updates),
    group:
        "dyad_runs"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/filter.py"


rule dyad_smoother:
    input:
        truth=rules.dyad_truth.output,
        filter=rules.dyad_filter.output,
    output:
        f"{RESULTS}/dyad/{{part}}/{{cause}}/members={{members}}/smoother.nc",
    log:
        f"{LOGS}/dyad/{{part}}_{{cause}}_{{members}}_smoother.log",
    params:
        job=job("smoother", dyad_spec),
    threads: cores(dyad_updates)
    resources:
        **needs(dyad_steps, dyad_updates),
    group:
        "dyad_runs"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/smoother.py"


rule dyad_influence:
    input:
        truth=rules.dyad_truth.output,
        filter=rules.dyad_filter.output,
    output:
        f"{RESULTS}/dyad/{{part}}/{{cause}}/members={{members}}/influence.nc",
    log:
        f"{LOGS}/dyad/{{part}}_{{cause}}_{{members}}_influence.log",
    params:
        job=job("causality", dyad_spec),
    threads: cores(lambda w: dyad_updates(w) * LIVE_PASSES / 50)
    resources:
        **needs(dyad_steps, lambda w: dyad_updates(w) * LIVE_PASSES / 50),
    group:
        "dyad_runs"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/causality.py"


rule dyad_exact:
    input:
        truth=rules.dyad_truth.output,
    output:
        f"{RESULTS}/dyad/{{part}}/exact.nc",
    log:
        f"{LOGS}/dyad/{{part}}_exact.log",
    params:
        job=job("exact", specs.dyad_exact(DYAD)),
    threads: 1
    resources:
        **needs(dyad_steps, dyad_updates),
    group:
        "dyad_truths"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/exact.py"


rule dyad_exact_influence:
    input:
        truth=rules.dyad_truth.output,
        filter=[],
    output:
        f"{RESULTS}/dyad/{{part}}/exact_influence.nc",
    log:
        f"{LOGS}/dyad/{{part}}_exact_influence.log",
    params:
        job=job("causality", specs.dyad_exact(DYAD)),
    threads: 1
    resources:
        **needs(dyad_steps, lambda w: dyad_steps(w) * LIVE_PASSES),
    group:
        "dyad_truths"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/causality.py"


rule dyad_tables:
    input:
        **DYAD_CAUSAL_RUNS,
        filters=[f"{run}/filter.nc" for run in DYAD_SIZES],
        smoothers=[f"{run}/smoother.nc" for run in DYAD_SIZES],
        exact=f"{RESULTS}/dyad/convergence/exact.nc",
    output:
        rmse=table("dyad_rmse"),
        causality=table("dyad_causality"),
    log:
        f"{LOGS}/dyad/tables.log",
    params:
        job=job("dyad_tables", list(DYAD_CAUSAL_RUNS)),
    threads: 1
    resources:
        **needs(),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/dyad_tables.py"
