"""The check against the printed numbers, and the page that shows everything."""

_tables = ["lorenz96_rmse", "dyad_rmse", "dyad_causality"]
_tables += ["lorenz84_coefficients", "lorenz84_iterations", "verification"]
PAPER_SHOWN = shown(
    sorted(path for path in figures() if path.endswith(".png"))
    + [f"{TABLES}/{name}.csv" for name in _tables]
    + STUDY_SHOWN
)


rule verification:
    input:
        rmse=rules.lorenz96_rmse.output.csv,
        coefficients=rules.lorenz84_coefficients.output.csv,
    output:
        csv=table("verification"),
        md=table("verification", "md"),
    log:
        f"{LOGS}/verification.log",
    params:
        job=job("verification", printed.departures(CONFIG.model_dump())),
    threads: 1
    resources:
        **needs(),
    localrule: True
    conda:
        ENVIRONMENT
    script:
        "../../scripts/verification.py"


for _name, _shown, _left_out in [
    ("report", PAPER_SHOWN, {"extended"}),
    ("extended_report", shown(EXTENDED_RESULTS) + PAPER_SHOWN, set()),
]:

    rule:
        name:
            _name
        input:
            figures(),
            [path for path, _ in _shown],
            verification=rules.verification.output.csv,
            captions=sorted({caption(name) for _, name in _shown}),
            templates=templates("paper"),
        output:
            f"{RESULTS}/{_name}.html",
        log:
            f"{LOGS}/{_name}.log",
        params:
            job=job("report", {"shown": _shown, "config": CONFIG.model_dump(exclude=_left_out)}),
        threads: 1
        resources:
            **needs(),
        localrule: True
        conda:
            ENVIRONMENT
        script:
            "../../scripts/report.py"
