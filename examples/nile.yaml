# The Nile's annual flow at Aswan, 1871-1970, in 10⁸ m³, as a level that wanders and is measured
# with error. nile.csv is from Cobb (1978). The two variances are the usual ones for this series.
equations: {level: 0}
noise: {level: sqrt(1469.1)}
initial: {level: {mean: 1000, std: 1000}}
measurements:
  flow: {value: level, error: sqrt(15099)}
time_unit: year
