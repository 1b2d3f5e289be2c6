# Nothing is known of the equation, the noise or the error. flame_front.csv is simulated from Kuramoto
# and Sivashinsky's du/dt = -u*u_x - u_xx - u_xxxx, and has every fourth point with an error of 20%.
grid:
  x: {from: 0, step: 0.5, size: 128, ends: periodic}
equations: {u: 0}
noise: {u: {std: q, length: 1}}
initial: {u: {mean: 0, std: 1.5, length: 1}}
parameters: {q: {guess: 0.03, min: 0}, e: {guess: 0.35, min: 0}}
measurements:
  u: {error: e}
discovery:
  library: [1, u, u^2,
            "diff(u, x)", "u*diff(u, x)", "u^2*diff(u, x)",
            "diff(u, x, 2)", "u*diff(u, x, 2)", "u^2*diff(u, x, 2)",
            "diff(u, x, 3)", "u*diff(u, x, 3)", "u^2*diff(u, x, 3)",
            "diff(u, x, 4)", "u*diff(u, x, 4)", "u^2*diff(u, x, 4)"]
