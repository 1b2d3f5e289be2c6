equations:
  x: u + where(t >= 1.5, 1, 0) - x + 0.3*sin(2*t)
  z: x - k*z
format_version: 1
noise: {x: '0.3', z: 0.1 + 0.05*cos(t)}
parameters:
  k: {guess: 0.5, min: 0.0}
initial:
  x: {mean: 0.0, std: 1.0}
  z: {mean: 0.0, std: 1.0}
measurements:
  y: {value: z, error: '0.2'}
inputs: {u: hold}
