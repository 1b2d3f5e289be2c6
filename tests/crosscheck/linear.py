"""Linear models with Gaussian errors, against the Kalman filter and smoother in plain NumPy."""

from functools import partial

import numpy as np

from crosscheck import posing
from crosscheck.events import NO_EVENTS, draw_events
from crosscheck.forcing import (
    CONTINUOUS,
    SHIFTED,
    STEPWISE,
    draw_forcing,
    edges_between,
    mean_of,
    nodes,
)
from crosscheck.kalman import drawn_and_conditioned
from enkbs import Model


def draw_experiment(random):
    """It has events, and an input that is delayed or backfilled."""
    return draw(random, SHIFTED, draw_events)


def draw(random, forcing_kinds=STEPWISE + CONTINUOUS, draw_events=lambda *_: NO_EVENTS):
    size = int(random.integers(1, 4))
    rates = -np.array([posing.draw_rate(random) for _ in range(size)], complex)
    basis = np.eye(size) + 0.35 * random.uniform(-1, 1, (size, size)) * (random.random() < 0.7)
    modes = basis.astype(complex)
    if size > 1 and random.random() < 0.3:  # a damped oscillation
        frequency = 10 ** random.uniform(-1, 1.2)
        rates[:2] = -frequency * random.uniform(0.02, 0.5) + np.array([1j, -1j]) * frequency
        modes[:, :2] = basis[:, :2] @ [[1, 1], [1j, -1j]]
    drift = ((modes * rates) @ np.linalg.inv(modes)).real
    speeds = np.maximum(np.abs(rates), 0.1)

    rows = posing.draw_rows(random, 8)
    forcing = draw_forcing(random, rows, "u", forcing_kinds)
    modulation = draw_forcing(random, rows, "w")
    noise_kind = random.choice(["constant", "zero", "varying", "partial"], p=[0.3, 0.15, 0.4, 0.15])
    if noise_kind != "varying":
        modulation = draw_forcing(random, rows, "w", ["constant"])
    least = float(random.choice([0, 0.15]))  # of the noise's size
    root = basis * np.sqrt(2 * speeds / mean_of(modulation, rows, 2)) * (noise_kind != "zero")
    if noise_kind == "partial":
        root[:, random.integers(size)] = 0
    gains = basis @ (speeds * random.normal(size=size)) / mean_of(forcing, rows)
    at_rest = random.random() < 0.3
    mean, std = np.zeros((2, size)) if at_rest else random.uniform(0.3, 2, (2, size))

    looks = random.normal(size=(2, size))
    looks[0] = np.eye(size)[0]
    errors = 10 ** random.uniform(-1.5, 0.3, 2)
    is_total = random.random() < 0.3
    events = draw_events(random, size, rows, 0.3)
    every = np.union1d(posing.with_input_rows(rows, forcing, modulation), events.times)
    cells = [
        (row, j)
        for row in every.searchsorted(rows)
        for j in range(2)
        for _ in range(random.choice([0, 1, 3], p=[0.25, 0.6, 0.15]))
        if row or not (is_total and j)
    ] or [(len(every) - 1, 0)]

    def size_of_noise(s):
        return least + (1 - least) * modulation.at(s)

    steps = partial(_step, rates, modes, looks[1], gains, root, forcing, modulation, size_of_noise)
    values, expected = drawn_and_conditioned(
        random, events.before(steps), every, mean, np.diag(std), looks, errors, is_total, cells
    )

    names, units = list("abc"[:size]), posing.draw_units(random, size)
    clock = posing.draw_clock(random)
    scaled = units[:, None] * drift / units / clock.unit
    equations = {
        name: f"{posing.weighted_sum(row, names)} + ({gain})*{forcing.text}"
        for name, row, gain in zip(names, scaled, gains * units / clock.unit, strict=True)
    }
    amplitudes = units[:, None] * root / np.sqrt(clock.unit)
    noise = amplitudes if np.count_nonzero(basis) > size else amplitudes.diagonal()
    if noise_kind == "varying":
        factor = f"({least} + {1 - least}*{modulation.text})"
        noise = np.vectorize(lambda entry: f"({entry})*{factor}", [object])(noise)
    measurements = {
        f"y{j}": {"value": posing.weighted_sum(looks[j] / units, names), "error": errors[j]}
        for j in range(2)
    }
    if is_total:
        rate = posing.weighted_sum(looks[1] / units / clock.unit, names)
        measurements["y1"] |= {"value": rate, "total": True}
    model = Model.from_equations(
        equations,
        noise,
        initial={
            n: {"mean": m, "std": s}
            for n, m, s in zip(names, mean * units, std * units, strict=True)
        },
        measurements=measurements,
        inputs=posing.declared_inputs(forcing, modulation),
        definitions=clock.definitions,
        events=events.declared(names, units),
    )
    cells = [(row, f"y{j}", value) for (row, j), value in zip(cells, values, strict=True)]
    table = posing.as_table(random, clock, every, cells, forcing, modulation)
    table = events.added_to(table, clock)
    description = (
        f"rates {np.array2string(-rates, precision=2)}, {forcing.kind} forcing, {noise_kind} noise"
        f" ({modulation.kind}, least {least}){', at rest' * at_rest}{', totals' * is_total}"
        f"{events.description}"
    )
    sizes = np.hypot(*expected["filter"]).max(axis=0)
    solve = partial(posing.smoothed, model, table, units)
    fades = least == 0 and modulation.kind in CONTINUOUS and speeds.max() > 1e4
    reasons = ("Noise that falls to 0 on a very fast variable",) * bool(fades)
    return posing.Posed(description, solve, expected, 1e-3 * sizes + 1e-8, True, reasons)


def _step(rates, modes, look, gains, root, forcing, modulation, size_of_noise, start, stop):
    """The transition, the push and the noise's root, for the variables and a running total."""

    def responses(lags):
        exponents = lags[:, None] * rates
        own = modes * np.exp(exponents)[:, None]
        total = (look @ modes) * (np.expm1(exponents) / rates)[:, None]
        return (np.concatenate([own, total], axis=1) @ np.linalg.inv(modes)).real

    # A fast mode remembers only the last moments, so the panels close in on the end.
    lags = np.r_[(stop - start) * 0.5 ** np.arange(34), np.arange(0, stop - start, 0.1)]
    lags, weights = nodes(np.union1d(lags, stop - edges_between(start, stop, forcing, modulation)))
    each = responses(lags)
    push = (weights * forcing.at(stop - lags)) @ (each @ gains)
    shocks = each @ root * (np.sqrt(weights) * size_of_noise(stop - lags))[:, None, None]
    noise = np.linalg.qr(np.hstack(list(shocks)).T, mode="r").T
    move = np.hstack([responses(np.array([stop - start]))[0], np.eye(len(push))[:, -1:]])
    return move, push, noise
