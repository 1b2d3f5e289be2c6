# The recharge oscillator of enso.yaml, with all its parameters left to `enkbs fit`.
equations:
  T_E: growth*T_E + recharge*h_W + warming
  h_W: -discharge*T_E - damping*h_W + deepening
noise: {T_E: noise_T, h_W: noise_h}
parameters:
  growth: {guess: 0}
  recharge: {guess: 0}
  warming: {guess: 0}
  discharge: {guess: 0}
  damping: {guess: 0}
  deepening: {guess: 0}
  noise_T: {guess: 1, min: 0}
  noise_h: {guess: 1, min: 0}
initial:
  T_E: {mean: 0, std: 1}
  h_W: {mean: 0, std: 13}
time_unit: month
