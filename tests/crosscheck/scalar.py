"""One variable, with a nonlinear drift or values that are not Gaussian, against a grid smoother."""

from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit

from crosscheck import posing
from crosscheck.forcing import STEPWISE, draw_forcing, edges_between, mean_of
from enkbs import Model

GRID = np.linspace(-6, 6, 241)
# The drift over its rate, and the fastest rate. The manual says that a fast variable whose noise
# reaches far into a nonlinearity is slow to follow, so only the linear drift is made stiff.
DRIFTS = {
    "linear": ("-x", lambda x: -x, 1e6),
    "cubic": ("-x - 0.3*x^3", lambda x: -x - 0.3 * x**3, 3),
    "saturating": ("-2*tanh(x/1.5)", lambda x: -2 * np.tanh(x / 1.5), 3),
    "Gompertz": ("1.5*(1 - exp(x/1.5))", lambda x: 1.5 * (1 - np.exp(x / 1.5)), 3),
}


class Contaminated:
    """Gaussian, but for a share of errors that are Cauchy's with ten times the scale."""

    def __init__(self, value, error, share):
        self.parts, self.share = (stats.norm(value, error), stats.cauchy(value, 10 * error)), share

    def pdf(self, y):
        return (1 - self.share) * self.parts[0].pdf(y) + self.share * self.parts[1].pdf(y)

    def rvs(self, random_state):
        return self.parts[int(random_state.random() < self.share)].rvs(random_state=random_state)


def draw_sensor(random):
    """Its name, its entry in the model, and its distribution as a function of x."""
    e, mean = random.uniform(0.4, 1.2), 10 ** random.uniform(-0.5, 1.3)
    trials, offset = int(random.choice([1, 5, 20])), random.uniform(-1, 1)
    rate = f"{mean}*exp(x)"
    sensors = {
        "gaussian": ({"value": "x", "error": e}, lambda x: stats.norm(x, e)),
        "censored": ({"value": "x", "error": e}, lambda x: stats.norm(x, e)),
        "curved": ({"value": "x + 0.1*x^2", "error": e}, lambda x: stats.norm(x + 0.1 * x**2, e)),
        "log scale": (
            {"value": rate, "error": e, "scale": "log"},
            lambda x: stats.lognorm(e, scale=mean * np.exp(x)),
        ),
        "student": (
            {"value": "x", "error": e, "distribution": "student", "degrees": 4},
            lambda x: stats.t(4, x, e),
        ),
        "contaminated": (
            {"value": "x", "error": e, "distribution": "contaminated", "share": 0.1},
            lambda x: Contaminated(x, e, 0.1),
        ),
        "poisson": (
            {"value": rate, "distribution": "poisson"},
            lambda x: stats.poisson(mean * np.exp(x)),
        ),
        "negative binomial": (
            {"value": rate, "distribution": "negative_binomial", "dispersion": 3},
            lambda x: stats.nbinom(3, 3 / (3 + mean * np.exp(x))),
        ),
        "binomial": (
            {
                "value": f"1/(1 + exp(-2*x - ({offset})))",
                "distribution": "binomial",
                "trials": trials,
            },
            lambda x: stats.binom(trials, expit(2 * x + offset)),
        ),
        "volatility": ({"value": 0, "error": "exp(x/2)"}, lambda x: stats.norm(0, np.exp(x / 2))),
        "clipped rate": (
            {"value": "max(3*x + 2, 0)", "distribution": "poisson"},
            lambda x: stats.poisson(np.maximum(3 * x + 2, 0)),
        ),
    }
    name = str(random.choice(list(sensors)))
    return name, *sensors[name]


def draw(random):
    shape = str(random.choice(list(DRIFTS), p=[0.55, 0.15, 0.15, 0.15]))
    text, pull, fastest = DRIFTS[shape]
    rate, spread = posing.draw_rate(random, fastest), random.uniform(0.4, 0.9)
    rows = posing.draw_rows(random, 20)
    forcing = draw_forcing(random, rows, "u", STEPWISE)
    modulation = draw_forcing(
        random, rows, "w", STEPWISE if random.random() < 0.4 else ["constant"]
    )
    # A pulse moves the variable by up to about 1, and so keeps it on the grid.
    gain = random.uniform(-1, 1) * min(max(rate, 0.05 / mean_of(forcing, rows) / rows[-1]), 1e6)
    gain = max(gain, -rate) if shape == "Gompertz" else gain
    amplitude = spread * np.sqrt(2 * rate)
    at_rest = random.random() < 0.15 and rate > 0.1  # the grid cannot resolve a slower start
    every = posing.with_input_rows(rows, forcing, modulation)
    if at_rest and every[1] < 0.2:
        at_rest = False

    @cache
    def generator(push, size):
        return _generator(rate * pull(GRID) + gain * push, (amplitude * (0.5 + 0.5 * size)) ** 2)

    @cache
    def piece(push, size, length):
        return expm(generator(push, size) * length).clip(0)

    def transition(start, stop):
        product = np.eye(len(GRID))
        for a, b in pairwise(edges_between(start, stop, forcing, modulation)):
            levels = (float(one.at(np.array((a + b) / 2))) for one in (forcing, modulation))
            product = product @ piece(*levels, round(b - a, 12))
        return product

    transitions = [transition(*span) for span in pairwise(every)]
    prior = 1.0 * (np.abs(GRID) < 1e-9) if at_rest else stats.norm.pdf(GRID, 0, spread)
    sensors = [draw_sensor(random) for _ in range(random.choice([1, 2], p=[0.75, 0.25]))]
    replicates = int(random.choice([1, 1, 4, 20]))
    cells, likelihoods = _observed(
        random, prior, transitions, every.searchsorted(rows), sensors, replicates
    )

    (unit,), clock = posing.draw_units(random, 1), posing.draw_clock(random)
    model = Model.from_equations(
        {"x_": f"{unit / clock.unit}*({rate}*({text}) + ({gain})*{forcing.text})"},
        {"x_": f"{amplitude * unit / np.sqrt(clock.unit)}*(0.5 + 0.5*{modulation.text})"},
        initial={"x_": {"mean": 0, "std": 0 if at_rest else spread * unit}},
        measurements={f"y{j}": entry for j, (_, entry, _) in enumerate(sensors)},
        inputs=posing.declared_inputs(forcing, modulation),
        definitions={**clock.definitions, "x": f"x_/{unit}"},
    )
    table = posing.as_table(random, clock, every, cells, forcing, modulation)
    description = (
        f"{shape} drift, rate {rate:.2g}, {forcing.kind} forcing, {modulation.kind} noise, "
        f"{' and '.join(name for name, *_ in sensors)} values ×{replicates}{', at rest' * at_rest}"
    )
    solve = partial(posing.smoothed, model, table, unit)
    expected = _forward_backward(prior, transitions, likelihoods)
    reasons = ("The Gaussian approximation is poor",)
    return posing.Posed(description, solve, expected, np.array([1e-3]), False, reasons)


def _generator(drift, intensity):
    """The rates of a chain on the grid that has this drift and noise (Scharfetter and Gummel)."""
    step = GRID[1] - GRID[0]
    peclet = (drift[1:] + drift[:-1]) * step / intensity
    # Central differences add no diffusion of their own, so they serve wherever they stay positive.
    up, down = (
        intensity / 2 / step**2 * np.maximum(1 + side * peclet / 2, np.maximum(side * peclet, 0))
        for side in (1, -1)
    )
    rates = np.diag(up, 1) + np.diag(down, -1)
    return rates - np.diag(rates.sum(axis=1))


def _observed(random, prior, transitions, rows, sensors, replicates):
    """Draw a path and its values. Return those, and their likelihoods as (time, grid point)."""
    point = random.choice(len(GRID), p=prior / prior.sum())
    cells, likelihoods = [], np.ones((len(transitions) + 1, len(GRID)))
    on_grid = [distribution(GRID) for *_, distribution in sensors]
    for k in range(len(likelihoods)):
        if k:
            chances = transitions[k - 1][point]
            point = random.choice(len(GRID), p=chances / chances.sum())
        if k not in rows or (cells and random.random() < 0.15):
            continue
        for j, (name, _, distribution) in enumerate(sensors):
            true, every = distribution(GRID[point]), on_grid[j]
            for _ in range(replicates):
                value = float(true.rvs(random_state=random))
                if name == "censored" and value < -0.2:
                    value, likelihood = "<-0.2", every.cdf(-0.2)
                else:
                    likelihood = every.pmf(value) if hasattr(every, "pmf") else every.pdf(value)
                cells.append((k, f"y{j}", value))
                likelihoods[k] *= likelihood / likelihood.max()
    return cells, likelihoods


def _forward_backward(prior, transitions, likelihoods):
    forward, backward = [prior * likelihoods[0]], [np.ones(len(GRID))]
    for transition, likelihood in zip(transitions, likelihoods[1:], strict=True):
        forward.append(forward[-1] / forward[-1].sum() @ transition * likelihood)
    for transition, likelihood in zip(transitions[::-1], likelihoods[::-1], strict=False):
        backward.insert(0, transition @ (likelihood * backward[0] / backward[0].max()))
    found = {}
    for stage, weights in {
        "filter": np.array(forward),
        "smoother": np.multiply(forward, backward),
    }.items():
        weights = weights / weights.sum(axis=1, keepdims=True)
        mean = (weights @ GRID)[:, None]
        found[stage] = mean, np.sqrt((weights * (GRID - mean) ** 2).sum(axis=1, keepdims=True))
    return found
