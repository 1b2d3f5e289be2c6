# Every rule at a small size: snakemake --cores 8 --configfile workflow/quick.yaml
results: results-quick

lorenz96:
  duration: 3
  score_from: 1
  radii: [4]
  inflations: [1.01, 1.2]   # the second diverges
  thin: 20

dyad:
  causality: {spin_up: 187.099, duration: 2, members: 20}
  convergence: {duration: 20, members: [50]}

lorenz84:
  duration: 30
  members: 10
  iterations: 4
  block: 2
  sample_until: 20
  figure: {iterations: [0, 1]}

extended:
  seeds: [1]
  unlocalized_members: [17, 31]
  localized_members: [5, 10]
  dyad_members: [10, 100]
  discovery_seeds: [1]
  discovery_members: [20]
  linear_members: [16, 64, 256]
  robustness_seeds: [1, 2]
  ablation_seeds: [101]
  tuning: {radii: [3], inflations: [1.005, 1.01]}
  twins:
    lorenz96: {duration: 30}
    lorenz63: {duration: 100}
  coverage:
    linear: {records: 2}
    lorenz63: {records: 2}
    counts: {records: 1}
    epidemic: {records: 1}
    outliers: {records: 1}
    outliers_by_student: {records: 1}
    harvests: {records: 1}
    delay: {records: 1, duration: 100}
  likelihood:
    lorenz63_seeds: [1]
    lorenz63: [{points: 300, dt: 0.02, error_share: 0.1}]
  field_seeds: [1]
  fields:
    lorenz96: {points: 26, times: 60, measured: 1}
    flame_front: {points: 32, times: 20, measured: 0.5}
  plane: {side: 24, times: 6}
  unlinked: {records: 2, rows: 100}
