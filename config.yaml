# The parameters of the experiments. The values are the paper's, so the default run reproduces it.
# Edit this file, or put only the keys to change in another and pass it with --configfile.

results: results          # the output folder; give each config its own to keep both

# In each experiment:
#   generator  matlab replays the authors' random numbers; numpy draws fresh ones
#   scheme     paper (the stochastic filter), deterministic, or robust (propagate, observe, regress)

lorenz96:                 # Figures 1 and 2, Tables 1 and 2
  generator: matlab
  seed: 123
  size: 40                # x1, x3, ... are hidden and x2, x4, ... observed
  forcing: 8
  hidden_variance: 5
  observed_variance: 0.1
  start_variance: 0.1     # of the truth about the forcing
  dt: 0.0005
  duration: 100
  scheme: paper
  members: 10
  initial_std: 0.1        # of the members about the truth
  radii: [1, 2, 3, 4, 5, 8, 10, 15, 18]             # r0; 10 is not a column of the paper
  inflations: [1, 1.0001, 1.001, 1.005, 1.01, 1.02] # delta^2, applied at every step
  score_from: 20          # the RMSE is over score_from <= t <= duration
  thin: 50                # store every 50th step; the RMSE uses all
  figure: {radius: 4, inflation: 1.01, last: 25}    # the cell drawn, and the time shown

dyad:                     # Figures 3 to 7
  generator: matlab
  seed: 333
  parameters: {d_u: 0.5, d_v: 0.5, c: 2, F_u: 1, F_v: 0.8, sigma_u: 0.5, sigma_v: 1}
  scheme: paper
  exact_start: {mean: 0, std: 0.1}    # of v, for the exact filter
  causality:
    dt: 0.001
    start: {u: 0.9, v: -0.2}
    spin_up: 180.099      # discarded; in the stretch after it, u keeps its sign
    duration: 20
    initial_std: {u: 0.1, v: 0.5}     # of the members about the truth, when hidden
    members: 50           # Figures 3, 6 and 7
    few_members: 10       # Figure 5
  convergence:            # Figure 4
    dt: 0.005
    start: {u: 0, v: 0}
    duration: 499.995
    initial_std: 1
    members: [4, 5, 6, 8, 10, 15, 20, 50, 100, 200, 500, 1000, 2000]  # each with seed + members
    thin: 10

lorenz84:                 # Figures 8 to 11, Table 3; x is hidden
  generator: matlab
  seed: 123
  parameters: {a: 0.25, b: 4, f: 8, g: 1, sigma_x: 0.1, sigma_y: 0.1, sigma_z: 0.1}
  dt: 0.001
  duration: 499.999
  scheme: paper
  members: 50
  iterations: 120         # the number of the last update; the first is 0
  block: 10               # iterations to a job; the results do not depend on it
  first_guess:
    equations:
      x: y^2 - z^2 + 2 + (y^2 - z^2)*x
      y: -y - 2*y^2 + z^2 + 1 + (-y - 8*z - y*z)*x
      z: -z + z^2 - y*z + (8*y + z + z^2)*x
    noise: {x: 0.1, y: 1, z: 1}       # that of x stays fixed
    start: {mean: 1, std: 0.1}        # of x
  discovery:
    library: [1, y, z, y^2, z^2, y*z, x, x*y, x*z, x*y^2, x*z^2, x*y*z]
    threshold: 0.001      # on the causation entropy
    constraints: [energy, "y:z = 0", "z:y = 0"]     # the last two pin the origin of x
  sample_until: 60        # how much of each sampled path is stored
  figure: {iterations: [0, 1, 5, 10]} # drawn along with the last

extended:                 # `snakemake extended`: the experiments above, on other seeds
  seeds: [1, 2, 3, 4, 5]
  unlocalized_members: [10, 12, 15, 17, 20, 22, 25, 28, 31, 40]
  localized_members: [3, 4, 5, 7, 10]
  localized: {radius: 3, inflation: 1.005}
  dyad_members: [10, 20, 50, 100, 300, 1000]
  dyad_reverse_members: [10, 100]     # with u hidden, beside the paper's size
  dyad_inflation: 1.0001
  dyad_thin: 10
  discovery_seeds: [1, 2, 3]
  discovery_members: [10, 100]
  linear_members: [16, 64, 256, 1024, 4096]
  linear: {dt: 0.001, duration: 6, thin: 20}
  links: {dt: 0.02, duration: 20, most_members: 100}  # of dyad_members
  robust_radius: 3
  paper_printed: {radius: 4, inflation: 1.01}         # the best cell of Table 2
  paper_tuned: {radius: 3, inflation: 1.005}          # the best of `tuning`, on the ablation seeds
  tuning: {radii: [2, 3, 4], inflations: [1.001, 1.005, 1.01]}
  robustness_seeds: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20]
  # The seeds on which the robust scheme was tuned; many, since what it guards against is rare.
  ablation_seeds: [101, 102, 103, 104, 105, 106, 107, 108, 109, 110, 111, 112, 113, 114, 115,
                   116, 117, 118, 119, 120, 121, 122, 123, 124, 125, 126, 127, 128, 129, 130,
                   131, 132, 133, 134, 135, 136, 137, 138, 139, 140, 141, 142, 143, 144, 145,
                   146, 147, 148, 149, 150, 151, 152, 153, 154, 155, 156, 157, 158, 159, 160]
  # The field's two benchmarks (Sakov and Oke, 2008; Sakov, Oliver and Bertino, 2012): no model
  # noise, and every variable measured each dt. The truth takes `substeps` Euler steps to a dt.
  twins:
    lorenz96: {dt: 0.05, duration: 250, substeps: 1000, spin_up: 20, error_variance: 1,
               initial_std: 0.3, score_from: 20, members: 28, inflation: 1.04}
    lorenz63: {dt: 0.25, duration: 1250, substeps: 25000, spin_up: 20, error_variance: 2,
               initial_std: 1.4, score_from: 16, members: 20, inflation: 1.04}
  # How often a fit's 95% intervals hold the truth: so many records for each of the seeds, with x
  # measured, and guesses that are off by up to the factor `scatter`.
  coverage:
    linear: {records: 20, dt: 0.5, duration: 250, substeps: 200, error: 0.3, scatter: 2}
    lorenz63: {records: 20, dt: 0.05, duration: 25, substeps: 1000, error: 1, scatter: 1.5}
    counts: {records: 20, dt: 1, duration: 300, substeps: 100, scatter: 2}
    epidemic: {records: 20, dt: 7, duration: 140, substeps: 1000, scatter: 1.5}
    outliers: {records: 20, dt: 1, duration: 300, substeps: 100, error: 0.25, scatter: 2}
    outliers_by_student: {records: 20, dt: 1, duration: 300, substeps: 100, error: 0.25, scatter: 2}
    harvests: {records: 20, dt: 1, duration: 30, substeps: 500, error: 3, scatter: 2}   # of four runs
    delay: {records: 20, dt: 2, duration: 400, substeps: 200, error: 0.05, scatter: 1.3}
  likelihood:             # discovery by likelihood
    lorenz84_every: 20    # of the rows of the paper's set-up, for each of the seeds
    lorenz84_substeps: 50 # to each of the paper's steps, for a second truth without their bias
    lorenz63_seeds: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]   # the method was tuned on 101 to 115
    lorenz63_step: 1.0e-6 # of the truth
    lorenz63_spin_up: 10
    lorenz63:             # the error is a share of each variable's standard deviation
      - {points: 500, dt: 0.02, error_share: 0.1}
      - {points: 400, dt: 0.05, error_share: 0.2}
      - {points: 300, dt: 0.1, error_share: 0.1}
  # Fields, of which the share `measured` of the points is. The truth takes `substeps` to a dt.
  field_seeds: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]        # the method was tuned on 101 to 110
  fields:                 # discovery, with the noise and the error unknown
    lorenz96: {points: 40, times: 200, dt: 0.05, substeps: 10, measured: 0.667, error_share: 0.275}
    flame_front: {points: 128, times: 60, dt: 0.5, substeps: 50, measured: 0.25, error_share: 0.2}
  plane: {side: 100, times: 20, dt: 0.5, measured: 0.06, error: 0.2}   # the smoother, on `seeds`
  # Graphs of series without links: so many records for each of the seeds.
  unlinked: {records: 40, sizes: [3, 4], rows: 400}

# Your own models and data; see docs/studies.md. For example:
#   studies:
#     enso:
#       model: examples/enso.yaml
#       observations: enso_monthly.csv
#       observe: [T_E]
#       steps: [smooth, causality]
#       members: [50, 200]
studies: {}
