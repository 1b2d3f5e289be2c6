# Snakemake reads this by itself, and only here. The cluster profiles are in workflow/profiles.
scheduler: greedy     # the default solves an integer program after every job, which is slow
