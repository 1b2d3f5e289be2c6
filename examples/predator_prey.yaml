# A noisy predator-prey cycle. Only the prey is counted: when does the predator drive it?
equations:
  prey: alpha*prey*(1 - prey/K) - beta*prey*predator
  predator: delta*prey*predator - gamma*predator + immigration
noise: {prey: 0.1*prey, predator: 0.15}
parameters: {alpha: 1.1, K: 20, beta: 0.4, delta: 0.1, gamma: 0.4, immigration: 0.02}
initial: {prey: 10, predator: {mean: 2, std: 0.5}}
