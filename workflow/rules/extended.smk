"""Beyond the paper: its unshown claims, and the robust scheme, over several seeds."""


include: "extended_helpers.smk"


rule trial:
    output:
        f"{RESULTS}/extended/{{trial}}/seed={{seed}}.nc",
    log:
        f"{LOGS}/extended/{{trial}}_{{seed}}.log",
    params:
        job=job("trial", trial_spec),
    threads: 1  # the seeds fill the cores
    resources:
        **needs(L96_VALUES, trial_updates),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/trial.py"


rule extended_tables:
    input:
        **TRIALS,
    output:
        **{name: table(name, category="Extended") for name in EXTENDED_TABLES},
    log:
        f"{LOGS}/extended/tables.log",
    params:
        job=job("extended_tables", list(TRIALS)),
    threads: 1
    resources:
        **needs(),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/extended_tables.py"


for _name, _trial in EXTENDED_FIGURES.items():

    rule:
        name:
            f"extended_{_name}"
        input:
            trial=TRIALS[_trial],
        output:
            picture(f"extended_{_name}", category="Extended"),
            f"{RESULTS}/figures/extended_{_name}.pdf",
        log:
            f"{LOGS}/figures/extended_{_name}.log",
        params:
            job=job("extended_figure", _name),
        threads: 1
        resources:
            **needs(),
        group:
            "figures"
        conda:
            ENVIRONMENT
        script:
            "../../scripts/extended_figure.py"
