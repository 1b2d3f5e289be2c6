equations:
  x: gain*u - decay*x
  v: x - v
format_version: 1
noise: {x: '0.2', v: '0'}
parameters:
  gain: 2.0
  decay: {guess: 0.5076693599262909, min: 0.0}
  e: {guess: 0.1280615767642338, min: 0.0}
initial:
  x: {mean: 2.0, std: 0.2}
  v: {mean: 2.0, std: 0.2}
measurements:
  x: {value: x, error: e}
  glow: {value: 2*v, error: '0.05', scale: log}
inputs: {u: hold}
bounds:
  x: {min: 0.0}
covariance:
  decay: [0.0008191803809657009, -3.915603034019957e-05]
  e: [-3.915603034019954e-05, 0.0006029577877132487]
