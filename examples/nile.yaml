# The Nile's annual flow at Aswan, 1871-1970, in 10⁸ m³, as a level that wanders and is measured
# with error. nile.csv is from Cobb (1978). The guesses are the usual variances for this series.
equations: {level: 0}
noise: {level: wander}
parameters:
  wander: {guess: sqrt(1469.1), min: 0}
  scatter: {guess: sqrt(15099), min: 0}
initial: {level: {mean: 1000, std: 1000}}
measurements:
  flow: {value: level, error: scatter}
time_unit: year
