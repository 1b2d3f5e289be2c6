"""Linear maps in discrete time, with delays and events, against the Kalman smoother in NumPy."""

from functools import partial

import numpy as np

from crosscheck import posing
from crosscheck.events import NO_EVENTS, draw_events
from crosscheck.kalman import drawn_and_conditioned
from enkbs import Model


def draw(random):
    """The reference's state is the variables, and then the earlier values of the first."""
    size, lag, input_lag = (int(random.integers(low, 4)) for low in (1, 0, 0))
    count, whole = int(random.integers(5, 13)), size + lag
    matrix = random.normal(size=(size, size))
    matrix *= random.uniform(0.2, 1.1) / np.abs(np.linalg.eigvals(matrix)).max()
    echo, gains = 0.4 * random.normal(size=size), random.normal(size=size)
    noise = random.uniform(0.1, 1, size) * (random.random(size) < 0.8)
    mean, std = random.uniform(0.3, 2, (2, size))
    std *= random.random() < 0.8
    past = random.choice([None, 0.7])
    input_values = random.normal(size=count)

    move = np.zeros((whole + 1, whole + 1))
    move[:size, :size] = matrix
    chain = [0, *range(size, whole)]
    move[:size, chain[-1]] += echo
    move[chain[1:], chain[:-1]] = 1
    root = np.diag(np.r_[std, np.zeros(lag)])
    if past is None:  # each earlier value is the first, give or take the initial spread
        root[size:, 0], root[size:, size:] = std[0], std[0] * np.eye(lag)

    def step(start, stop):
        earlier = int(start) - input_lag
        push = gains * (input_values[earlier] if earlier >= 0 else 0)
        return move.copy(), np.pad(push, (0, lag + 1)), np.diag(np.pad(noise, (0, lag + 1)))

    rows = np.arange(float(count))
    events = draw_events(random, size, rows, 0) if random.random() < 0.5 else NO_EVENTS
    looks = random.normal(size=(2, size))
    errors = 10 ** random.uniform(-1.5, 0.3, 2)
    cells = [(row, j) for row in range(count) for j in range(2) if random.random() < 0.6]
    values, expected = drawn_and_conditioned(
        random,
        events.before(step),
        rows,
        np.r_[mean, np.full(lag, past or mean[0])],
        root,
        np.pad(looks, ((0, 0), (0, lag))),
        errors,
        False,
        cells or (cells := [(count - 1, 0)]),
    )
    expected = {stage: tuple(x[:, :size] for x in pair) for stage, pair in expected.items()}

    names, units = list("abc"[:size]), posing.draw_units(random, size)
    clock = posing.draw_clock(random)
    delayed = f"delay(a, {lag}, {past * units[0]})" if past else f"delay(a, {lag})"
    weights = units[:, None] * np.column_stack([matrix / units, echo / units[0], gains])
    terms = [*names, delayed, f"delay(u, {input_lag})"]
    model = Model.from_map(
        {name: posing.weighted_sum(row, terms) for name, row in zip(names, weights, strict=True)},
        clock.unit,
        noise * units,
        initial={
            n: {"mean": m, "std": s}
            for n, m, s in zip(names, mean * units, std * units, strict=True)
        },
        measurements={
            f"y{j}": {"value": posing.weighted_sum(looks[j] / units, names), "error": errors[j]}
            for j in range(2)
        },
        inputs={"u": "hold"},
        events=events.declared(names, units),
    )
    cells = [(row, f"y{j}", value) for (row, j), value in zip(cells, values, strict=True)]
    table = events.added_to(posing.as_table(random, clock, rows, cells), clock)
    table["u"] = input_values
    description = f"{size} variable(s), lags of {lag} and {input_lag}{events.description}"
    sizes = np.hypot(*expected["filter"]).max(axis=0)
    solve = partial(posing.smoothed, model, table, units)
    return posing.Posed(description, solve, expected, 1e-3 * sizes + 1e-8, True)
