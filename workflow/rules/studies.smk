"""The user's own models and data: each step, for each combination of the swept settings."""


include: "studies_helpers.smk"


rule study_simulation:
    input:
        files=study_files,
    output:
        f"{RESULTS}/studies/{{study}}/simulation.nc",
    log:
        f"{LOGS}/studies/{{study}}/simulation.log",
    params:
        job=job("study_simulation", lambda w: study_specs.simulation(CONFIG.studies[w.study])),
    threads: 1
    resources:
        **needs(study_size, study_size),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/study_simulation.py"


rule study_estimates:
    input:
        simulated,
        unpack(learnt),
        files=study_files,
    output:
        f"{RESULTS}/studies/{{study}}/{{cell}}/{{step}}.nc",
        csv=f"{RESULTS}/studies/{{study}}/{{cell}}/{{step}}.csv",
    log:
        f"{LOGS}/studies/{{study}}/{{cell}}_{{step}}.log",
    wildcard_constraints:
        step="smooth|causality",
    params:
        job=job("study", study_spec),
    threads: cores(study_updates)
    resources:
        **needs(study_size, study_updates),
    group:
        "studies"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/study.py"


use rule study_estimates as study_model with:
    output:
        f"{RESULTS}/studies/{{study}}/{{cell}}/{{step}}.nc",
        csv=f"{RESULTS}/studies/{{study}}/{{cell}}/{{step}}.csv",
        model=f"{RESULTS}/studies/{{study}}/{{cell}}/{{step}}.yaml",
    wildcard_constraints:
        step="fit|discover|graph",


rule study_figure:
    input:
        result=f"{RESULTS}/studies/{{study}}/{{cell}}/{{step}}.nc",
    output:
        report(
            f"{RESULTS}/studies/{{study}}/{{cell}}/{{step}}.png",
            caption=caption("study"),
            category="Study {study}",
            labels={"step": "{step}", "settings": "{cell}"},
        ),
    log:
        f"{LOGS}/studies/{{study}}/{{cell}}_{{step}}_figure.log",
    params:
        job=job("study_figure"),
    threads: 1
    resources:
        **needs(study_size),
    group:
        "studies"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/study_figure.py"


rule study_summary:
    input:
        lambda w: [f"{run}.nc" for run, _, _ in study_runs(w.study)],
    output:
        report(
            f"{RESULTS}/studies/{{study}}/summary.csv",
            caption=caption("study"),
            category="Study {study}",
            labels={"step": "summary", "settings": "all"},
        ),
    log:
        f"{LOGS}/studies/{{study}}/summary.log",
    params:
        job=job("study_summary", summary_rows),
    threads: 1
    resources:
        **needs(study_size),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/study_summary.py"
