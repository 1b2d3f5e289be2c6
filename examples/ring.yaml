# The slow variables of Lorenz's two-scale model (1996), without the fast ones that drag on them.
# `ring_early.csv` and `ring_late.csv` come from a simulation of the whole system. At each time
# they have half of the points, with an error of 1.
grid: {x: {size: 36, ends: periodic}}
equations:
  u: (u[x+1] - u[x-2])*u[x-1] - u + 10
noise: q
parameters: {q: {guess: 1, min: 0}, e: {guess: 0.5, min: 0}}
initial: {u: {mean: 2.5, std: 3.5}}
measurements: {u: {error: e}}
discovery:
  add: [1, u, u^2, u^3, "u[x-1]", "u[x+1]"]
