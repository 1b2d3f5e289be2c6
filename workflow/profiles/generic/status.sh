#!/usr/bin/env bash
# status.sh ID: is the job still with the scheduler?
# Outputs are written atomically, so Snakemake sees a failure by their absence, however the job
# ended. That needs none of the accounting commands, which differ from site to site.
case "${ENKBS_SCHEDULER:-}" in
pbs) qstat -f "$1" 2>/dev/null | grep 'job_state = [^CF]' >/dev/null ;;
sge) qstat -j "$1" >/dev/null 2>&1 ;;
lsf) bjobs -noheader -o stat "$1" 2>/dev/null | grep -E 'PEND|PROV|RUN|SUSP|WAIT' >/dev/null ;;
esac && echo running || echo success
