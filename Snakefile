"""Rebuild every table and figure of the paper: snakemake --cores 8"""

import os
from pathlib import Path

HOME = Path(str(workflow.current_basedir))
IS_MODULE = not workflow.modifier.is_main_snakefile()


configfile: HOME / "config.yaml"


report: "workflow/captions/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/lorenz96.smk"
include: "workflow/rules/dyad.smk"
include: "workflow/rules/lorenz84.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/studies.smk"
include: "workflow/rules/extended.smk"
include: "workflow/rules/report.smk"


onstart:
    start_standby()
    lift_rate_limit()
    check_before_first_job()


onsuccess:
    report_failed_steps()


# Snakemake does not rebuild, or check the parameters of, an intermediate file that is gone, so
# what was made from it could go stale unseen. Each target therefore asks for its artifacts too.


rule lorenz96_table:
    input:
        rules.lorenz96_truth.output,
        rules.lorenz96_rmse.input,
        rules.lorenz96_rmse.output,


rule lorenz96:
    input:
        rules.lorenz96_table.input,
        rules.fig02_lorenz96_estimates.input,
        figures("lorenz96"),


rule dyad:
    input:
        expand(rules.dyad_truth.output, part=["causality", "convergence"]),
        rules.dyad_tables.input,
        rules.dyad_tables.output,
        figures("dyad"),


rule lorenz84:
    input:
        rules.lorenz84_truth.output,
        expand(rules.lorenz84_comparison.output, sampler=["enkbs", "exact"]),
        rules.lorenz84_coefficients.input,
        rules.lorenz84_coefficients.output,
        figures("lorenz84"),


rule studies:
    input:
        STUDY_ARTIFACTS,
        STUDY_RESULTS,


rule paper:
    default_target: not IS_MODULE
    input:
        rules.lorenz96.input,
        rules.dyad.input,
        rules.lorenz84.input,
        rules.studies.input,
        rules.verification.output,
        rules.report.output,


rule extended:
    input:
        rules.paper.input,
        rules.extended_tables.input,
        rules.extended_report.output,
