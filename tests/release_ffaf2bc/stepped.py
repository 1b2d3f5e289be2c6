"""The step function with which `stepped.nc` was made. Its source must not change."""

import enkbs

RATES = {"decay": 0.9}


def step(state, t):
    return RATES["decay"] * state


def model():
    measurements = {"y": {"value": "x", "error": 0.2}}
    return enkbs.Model.from_step(["x"], step, 0.25, 0.3, jit=False, measurements=measurements)
