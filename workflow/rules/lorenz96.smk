"""Lorenz-96: one truth, and a filter and a smoother for each cell of the sweep."""


include: "lorenz96_helpers.smk"


rule lorenz96_truth:
    output:
        f"{RESULTS}/lorenz96/truth.nc",
    log:
        f"{LOGS}/lorenz96/truth.log",
    params:
        job=job("truth", specs.lorenz96_truth(L96)),
    threads: 1
    resources:
        **needs(L96_VALUES, L96_VALUES),
    conda:
        ENVIRONMENT
    script:
        "../../scripts/truth.py"


rule lorenz96_filter:
    input:
        truth=rules.lorenz96_truth.output,
    output:
        lorenz96_cell("{radius}", "{inflation}", "filter"),
    log:
        f"{LOGS}/lorenz96/{{radius}}_{{inflation}}_filter.log",
    params:
        job=job("filter", lorenz96_spec),
    threads: cores(L96_VALUES * L96.members)
    resources:
        **needs(L96_VALUES, L96_VALUES * L96.members),
    group:
        "lorenz96_cells"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/filter.py"


rule lorenz96_smoother:
    input:
        truth=rules.lorenz96_truth.output,
        filter=rules.lorenz96_filter.output,
    output:
        lorenz96_cell("{radius}", "{inflation}", "smoother"),
    log:
        f"{LOGS}/lorenz96/{{radius}}_{{inflation}}_smoother.log",
    params:
        job=job("smoother", lorenz96_spec),
    threads: cores(L96_VALUES * L96.members)
    resources:
        **needs(L96_VALUES, 2 * L96_VALUES * L96.members),
    group:
        "lorenz96_cells"
    conda:
        ENVIRONMENT
    script:
        "../../scripts/smoother.py"


rule lorenz96_rmse:
    input:
        filters=[lorenz96_cell(*cell, "filter") for cell in L96_CELLS],
        smoothers=[lorenz96_cell(*cell, "smoother") for cell in L96_CELLS],
    output:
        csv=table("lorenz96_rmse"),
        filter_md=table("table1_filter_rmse", "md"),
        filter_tex=table("table1_filter_rmse", "tex"),
        smoother_md=table("table2_smoother_rmse", "md"),
        smoother_tex=table("table2_smoother_rmse", "tex"),
    log:
        f"{LOGS}/lorenz96/tables.log",
    params:
        job=job("lorenz96_table"),
    threads: 1
    resources:
        **needs(),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/lorenz96_table.py"
