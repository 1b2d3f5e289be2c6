"""Lorenz-84: discovery as a chain of blocks, with each of the two samplers."""


include: "lorenz84_helpers.smk"


rule lorenz84_truth:
    output:
        f"{RESULTS}/lorenz84/truth.nc",
    log:
        f"{LOGS}/lorenz84/truth.log",
    params:
        job=job("truth", specs.lorenz84_truth(L84)),
    threads: 1
    resources:
        **needs(3 * L84.steps, 3 * L84.steps),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/truth.py"


rule lorenz84_discovery:
    input:
        truth=rules.lorenz84_truth.output,
        previous=previous_block,
    output:
        history("{sampler}", "{last}"),
    log:
        f"{LOGS}/lorenz84/{{sampler}}_through_{{last}}.log",
    params:
        job=job("discovery", lambda w: specs.lorenz84_run(L84, w.sampler, int(w.last))),
    priority: 1  # the longest chain goes first
    threads: cores(block_updates)
    resources:
        **needs(10 * L84.steps, block_updates),
    group:
        "discovery"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/discovery.py"


rule lorenz84_comparison:
    input:
        truth=rules.lorenz84_truth.output,
        history=history("{sampler}"),
    output:
        f"{RESULTS}/lorenz84/{{sampler}}/comparison.nc",
    log:
        f"{LOGS}/lorenz84/{{sampler}}_comparison.log",
    params:
        job=job("comparison", specs.lorenz84_truth(L84)),
    threads: 1
    resources:
        **needs(10 * L84.steps, 30 * L84.steps),
    group:
        "discovery"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/comparison.py"


rule lorenz84_coefficients:
    input:
        enkbs=history("enkbs"),
        exact=history("exact"),
    output:
        csv=table("lorenz84_coefficients"),
        iterations=table("lorenz84_iterations"),
        md=table("table3_coefficients", "md"),
        tex=table("table3_coefficients", "tex"),
    log:
        f"{LOGS}/lorenz84/tables.log",
    params:
        job=job("lorenz84_table", specs.lorenz84_system(L84)),
    threads: 1
    resources:
        **needs(),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/lorenz84_table.py"
