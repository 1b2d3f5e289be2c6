# British coal-mine explosions with ten deaths or more, counted by year, 1851-1962. coal.csv is from
# Jarrett (1979). The counts are Poisson's, and the logarithm of their rate wanders.
equations: {log_rate: 0}
noise: {log_rate: wander}
parameters:
  wander: {guess: 0.3, min: 0}
initial: {log_rate: {mean: 1, std: 1}}
measurements:
  disasters: {value: exp(log_rate), distribution: poisson}
time_unit: year
