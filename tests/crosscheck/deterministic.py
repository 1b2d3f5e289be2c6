"""Nonlinear models without noise, against SciPy's integrator.

Their spread is 0, so the error of their measurements stands for the standard deviation.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import LSODA, solve_ivp

import enkbs
from crosscheck import posing
from crosscheck.forcing import draw_forcing, edges_between, mean_of
from enkbs import Model

# Each is written so that Python can read it too. It is at rest at its values for f = 0, and p and q
# are its rates.
SYSTEMS = {
    "saturating elimination": ({"x": "f - p*x", "y": "p*x - q*y/(1 + 0.3*y)"}, [0, 0]),
    "Duffing oscillator": (
        {"x": "y", "y": "f - 0.2*y - x - 0.3*x**3", "z": "p*(x - z)"},
        [0, 0, 0],
    ),
    "chain of lags": ({"x": "f - q*x", "y": "p*(x - y)", "z": "y - z", "v": "z**2 - v"}, [0] * 4),
    "binding": ({"x": "f - p*(x*(1 - y) - y) - q*x", "y": "p*(x*(1 - y) - y)"}, [0, 0]),
    "heated room": ({"x": "f - q*(x - 290)", "y": "p*((x - 290)*x/290 - y)"}, [290, 0]),
    "pulsed washout": ({"x": "q*(1 - x) - f*x", "y": "p*(1 - x**2 - y)"}, [1, 0]),
}


def draw(random):
    system = str(random.choice(list(SYSTEMS)))
    equations, rest = SYSTEMS[system]
    simulated = random.random() < 0.25
    rows = np.arange(9.0) if simulated else posing.draw_rows(random, 8)
    fastest = 1 if simulated else 1e6
    rates = {name: posing.draw_rate(random, fastest) for name in "pq"}
    forcing = draw_forcing(random, rows, "u")
    gain = 0.5 / mean_of(forcing, rows)
    at_rest = random.random() < 0.6
    start = np.array(rest) + (0 if at_rest else random.uniform(0, 1, len(rest)))
    every = rows if simulated else posing.with_input_rows(rows, forcing)
    path = _integrated(equations, rates, gain, forcing, start, every)

    names, units = [f"{name}_" for name in equations], posing.draw_units(random, len(rest))
    clock = posing.draw_clock(random)
    plain = {name: f"{name}_/{unit}" for name, unit in zip(equations, units, strict=True)}
    ranges = np.ptp(path, axis=0)
    # Euler's steps are of first order, so a simulation is only held to 5% of a variable's range.
    errors = 0.5 * ranges + 0.01 * ranges.max() + 1e-8 if simulated else 1e-3 * ranges + 1e-8
    model = Model.from_equations(
        {
            name: f"{unit / clock.unit}*({right})"
            for name, unit, right in zip(names, units, equations.values(), strict=True)
        },
        0,
        rates,
        dict(zip(names, start * units, strict=True)),
        measurements={"seen": {"value": "x", "error": errors[0]}},
        inputs=posing.declared_inputs(forcing),
        definitions={**clock.definitions, **plain, "f": f"{gain}*{forcing.text}"},
        start=clock.origin,
    )
    solve = partial(_simulated, model, clock, forcing, units, int(random.choice([200, 1000])))
    if not simulated:
        cells = [(k, "seen", x + errors[0] * random.normal()) for k, x in enumerate(path[:, 0])]
        table = posing.as_table(random, clock, every, cells, forcing)
        solve = partial(posing.smoothed, model, table, units)
    description = (
        f"{'simulated ' * simulated}{system}, rates {rates['p']:.2g} and {rates['q']:.2g}, "
        f"{forcing.kind} forcing{', at rest' * at_rest}"
    )
    stages = ["simulation"] if simulated else ["filter", "smoother"]
    expected = dict.fromkeys(stages, (path, 0 * path))
    reasons = ("Euler steps of",) if simulated else ()
    return posing.Posed(description, solve, expected, errors, True, reasons)


def _integrated(equations, rates, gain, forcing, start, time):
    right_sides = compile(f"[{', '.join(equations.values())}]", "<equations>", "eval")

    def drift(s, state, first, last):
        f = gain * float(forcing.at(np.clip(s, first + 1e-13, last - 1e-13)))
        return eval(right_sides, {"f": f, **rates, **dict(zip(equations, state, strict=True))})

    states = {0.0: start}
    for span in pairwise(np.union1d(time, edges_between(0, time[-1], forcing))):
        states[span[1]] = states[span[0]]
        if span[1] - span[0] > 1e-12:
            states[span[1]] = _end_state(drift, span, states[span[0]])
    return np.array([states[s] for s in time])


def _end_state(drift, span, start):
    """LSODA stalls where the rounding of a fast drift exceeds its absolute tolerance.

    Radau then takes over, with a tolerance that is still 1% of the least error that is judged.
    """
    rate = partial(drift, first=span[0], last=span[1])
    solver = LSODA(rate, span[0], start, span[1], rtol=1e-10, atol=1e-14)
    for _ in range(50_000):
        solver.step()
        if solver.status == "finished":
            return solver.y
    solved = solve_ivp(rate, span, start, "Radau", rtol=1e-12, atol=1e-11)
    assert solved.success, solved.message
    return solved.y[:, -1]


def _simulated(model, clock, forcing, units, substeps):
    inputs = None
    if forcing.column:
        name, _, times, values = forcing.column
        inputs = pd.DataFrame({"time": clock.time(times), name: values})
    path = enkbs.simulate(model, 8 * clock.unit, clock.unit, inputs=inputs, substeps=substeps)
    states = path["state"].values / units
    return {"simulation": (states, 0 * states)}
