# snakemake --profile workflow/profiles/slurm
# Add your site's needs, for example: --default-resources slurm_account=lab slurm_partition=short
executor: slurm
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
