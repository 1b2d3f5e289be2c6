"""Rebuild every table and figure of the paper: snakemake --cores 8"""

import os
from pathlib import Path

HOME = Path(workflow.basedir)


configfile: HOME / "config.yaml"


if os.path.exists("config.yaml"):  # the copy that `enkbs reproduce` leaves to edit

    configfile: "config.yaml"


report: "workflow/captions/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/paper_jobs.smk"
include: "workflow/rules/study_jobs.smk"
include: "workflow/rules/lorenz96.smk"
include: "workflow/rules/dyad.smk"
include: "workflow/rules/lorenz84.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/studies.smk"
include: "workflow/rules/extended.smk"
include: "workflow/rules/report.smk"


onstart:
    check_before_first_job()


rule paper:
    default_target: True
    input:
        rules.report.output,
        rules.verification.output,
        rules.lorenz96_rmse.output,
        rules.lorenz84_coefficients.output,


rule lorenz96_table:
    input:
        rules.lorenz96_rmse.output,


rule lorenz96:
    input:
        rules.lorenz96_rmse.output,
        figures("lorenz96"),


rule dyad:
    input:
        rules.dyad_tables.output,
        figures("dyad"),


rule lorenz84:
    input:
        rules.lorenz84_coefficients.output,
        figures("lorenz84"),


rule studies:
    input:
        STUDY_RESULTS,


rule extended:
    input:
        rules.paper.input,
        rules.extended_report.output,
