# The truth of the discovery example: two hidden variables, a and b, turn as a damped oscillator,
# and each drives an observed variable. The observed p feeds back on a.
equations:
  p: -p + 2*a
  q: -0.5*q + 2*b - p*q
  a: -0.5*a + 1.5*b - p
  b: -1.5*a - 0.5*b
noise: {p: 0.2, q: 0.2, a: 0.6, b: 0.6}
initial: {p: 0, q: 0, a: 0, b: 0}
