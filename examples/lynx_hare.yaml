# Lotka and Volterra's cycle, for the thousands of pelts that the Hudson's Bay Company bought in
# 1900-1920. lynx_hare.csv is from Hewitt (1921), as tabulated in stan-dev/example-models.
equations:
  hare: (a - b*lynx)*hare
  lynx: (d*hare - c)*lynx
noise: 0
parameters:
  a: {guess: 1, min: 0}
  b: {guess: 0.05, min: 0}
  c: {guess: 1, min: 0}
  d: {guess: 0.05, min: 0}
  hare_start: {guess: 30, min: 0}
  lynx_start: {guess: 4, min: 0}
  hare_error: {guess: 0.3, min: 0}
  lynx_error: {guess: 0.3, min: 0}
initial: {hare: hare_start, lynx: lynx_start}
measurements:
  hare_pelts: {value: hare, error: hare_error, scale: log}
  lynx_pelts: {value: lynx, error: lynx_error, scale: log}
time_unit: year
