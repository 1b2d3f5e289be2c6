equations:
  x: gain*u - decay*x
  v: x - v
format_version: 1
noise: {x: '0.2', v: '0'}
parameters: {gain: 2.0, decay: 0.5, e: 0.1}
initial:
  x: {mean: 2.0, std: 0.2}
  v: {mean: 2.0, std: 0.2}
measurements:
  x: {value: x, error: e}
  glow: {value: 2*v, error: '0.05', scale: log}
inputs: {u: hold}
bounds:
  x: {min: 0.0}
