"""The user's own models and data: each step, for each combination of the swept keys."""


include: "studies_helpers.smk"


rule study_simulation:
    input:
        lambda w: study_specs.inputs(simulated_run(w), None),
    output:
        f"{STUDIES}/{{study}}/{{simulation}}.nc",
    log:
        f"{LOGS}/studies/{{study}}/{{simulation}}.log",
    wildcard_constraints:
        simulation=SIMULATION_STEM,
    params:
        job=job("study_simulation", lambda w: study_specs.simulation(simulated_run(w))),
    threads: 1
    resources:
        **needs(simulation_size, simulation_size),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/study_simulation.py"


for _suffix, _cell in cell_patterns():
    for _name, _steps, _kinds in [
        ("study_estimates", "smooth|causality|verify", ["nc", "csv"]),
        ("study_model", "fit|discover|graph", ["nc", "csv", "yaml"]),
    ]:

        rule:
            name:
                f"{_name}{_suffix}"
            input:
                study_inputs,
            output:
                [f"{STUDIES}/{{study}}/{_cell}/{{step}}.{kind}" for kind in _kinds],
            log:
                f"{LOGS}/studies/{{study}}/{_cell}_{{step}}.log",
            wildcard_constraints:
                step=_steps,
            params:
                job=job("study", study_spec),
                command=direct("study"),
            threads: study_threads
            resources:
                **needs(study_size, study_updates),
            group:
                "studies"
            conda:
                ENVIRONMENT
            shell:
                "{params.command:q} {threads} {log:q} {params.job:q} {output:q}"

    rule:
        name:
            f"study_figure{_suffix}"
        input:
            f"{STUDIES}/{{study}}/{_cell}/{{step}}.nc",
        output:
            report(
                f"{STUDIES}/{{study}}/{_cell}/{{step}}.png",
                caption=caption("study"),
                category="Study {study}",
                labels={"step": "{step}", "settings": _cell},
            ),
        log:
            f"{LOGS}/studies/{{study}}/{_cell}_{{step}}_figure.log",
        params:
            job=job("study_figure"),
            command=direct("study_figure"),
        threads: 1
        resources:
            **needs(study_size),
        group:
            "studies"
        conda:
            ENVIRONMENT
        shell:
            "{params.command:q} {threads} {log:q} {params.job:q} {output:q}"


rule study_summary:
    input:
        lambda w: study_paths(w.study, "nc"),
    output:
        [
            report(
                f"{STUDIES}/{{study}}/{name}.csv",
                caption=caption("study"),
                category="Study {study}",
                labels={"step": name, "settings": "all"},
            )
            for name in STUDY_TABLES
        ],
    log:
        f"{LOGS}/studies/{{study}}/summary.log",
    params:
        job=job("study_summary", summary_spec),
    threads: 1
    resources:
        **needs(),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/study_summary.py"


rule study_report:
    input:
        figures=lambda w: study_paths(w.study, "png"),
        tables=[f"{STUDIES}/{{study}}/{name}.csv" for name in STUDY_TABLES],
        templates=templates("study"),
    output:
        f"{STUDIES}/{{study}}/report.html",
    log:
        f"{LOGS}/studies/{{study}}/report.log",
    params:
        job=job("study_report", study_report_spec),
    threads: 1
    resources:
        **needs(),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/study_report.py"
