# An anomaly that decays and is driven by white noise: an Ornstein-Uhlenbeck process.
# study.yaml compares it with inertia.yaml.
equations:
  x: -damping*x
noise: {x: forcing}
parameters:
  damping: {guess: 0.1, min: 0}
  forcing: {guess: 1, min: 0}
initial: {x: {mean: 0, std: 15}}
time_unit: month
