# ENKBS_SCHEDULER=pbs snakemake --profile workflow/profiles/generic      (or sge, or lsf)
# Put your site's options, such as a queue, in ENKBS_SUBMIT_OPTIONS.
executor: cluster-generic
cluster-generic-submit-cmd: enkbs-job submit
cluster-generic-status-cmd: enkbs-job status
cluster-generic-cancel-cmd: enkbs-cancel
jobs: 100
retries: 2            # each retry doubles the memory and the time
latency-wait: 60
rerun-incomplete: true
show-failed-logs: true
group-components:     # how many short, independent chains share one submission
  lorenz96_cells: 4
  dyad_runs: 4
  dyad_truths: 2
  figures: 6
  studies: 2
cores: 8              # the most that one submission asks for
