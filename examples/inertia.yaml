# An anomaly with inertia: a damped oscillator that is driven by white noise, whose velocity is
# hidden. study.yaml compares it with relaxation.yaml.
equations:
  x: velocity
  velocity: -stiffness*x - damping*velocity
noise: {x: 0, velocity: forcing}
parameters:
  stiffness: {guess: 0.1, min: 0}
  damping: {guess: 1, min: 0}
  forcing: {guess: 1, min: 0}
initial: {x: {mean: 0, std: 15}, velocity: {mean: 0, std: 5}}
time_unit: month
