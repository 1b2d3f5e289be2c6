# A first guess for two_drivers.yaml that knows nothing of the oscillation, the feedback or the
# nonlinear term.
equations:
  p: -p + a
  q: -q + b
  a: -a
  b: -b
noise: {p: 0.5, q: 0.5, a: 0.6, b: 0.6}
initial: {a: {mean: 0, std: 0.3}, b: {mean: 0, std: 0.3}}
discovery:
  library: [p, q, a, b, p^2, p*q]
  threshold: 0.0002
  # Any mixture of a, b, p and q would explain the data as well as a and b do. These say which
  # is meant: a is what drives p, and b is what drives q. The known noise of a and b pins their
  # scale, and the lack of a constant term their origin.
  constraints:
    - p:b = 0
    - q:a = 0
    - p:p = -1
    - p:q = 0
    - q:p = 0
    - q:q = -0.5
