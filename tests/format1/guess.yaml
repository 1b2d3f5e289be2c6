equations:
  prey: alpha*prey*(1 - prey/K) - beta*prey*predator
  predator: delta*prey*predator - gamma*predator + immigration
format_version: 1
noise: {prey: 1.0, predator: 0.15}
parameters: {alpha: 1.1, K: 20.0, beta: 0.4, delta: 0.1, gamma: 0.4, immigration: 0.02}
initial:
  prey: {mean: 0.0, std: 1.0}
  predator: {mean: 2.0, std: 0.5}
discovery:
  library: [prey, predator, prey*predator]
  threshold: 0.0001
  constraints: []
