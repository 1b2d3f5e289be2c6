"""The numbers printed in Jiang, Andreou, Reich and Chen, and the set-ups that they belong to.

They are only ever compared against.
"""

from typing import Any

NAN = float("nan")

# Tables 1 and 2, by inflation and then radius.
RADII = 1, 2, 3, 4, 5, 8, 15, 18
FILTER_RMSE = {
    1.0: (0.714, 0.662, 0.656, 0.660, 0.668, 0.704, 0.734, 1.025),
    1.0001: (0.712, 0.662, 0.656, 0.659, 0.668, 0.704, 0.733, 1.025),
    1.001: (0.700, 0.659, 0.654, 0.658, 0.666, 0.703, 0.732, 1.026),
    1.005: (0.683, 0.664, 0.654, 0.654, 0.661, 0.698, 0.728, 1.033),
    1.01: (NAN, 0.762, 0.683, 0.667, 0.671, 0.698, 0.727, 1.041),
    1.02: (NAN, NAN, NAN, NAN, NAN, 0.848, 1.037, 1.062),
}
SMOOTHER_RMSE = {
    1.0: (0.583, 0.567, 0.562, 0.574, 0.591, 0.647, 0.686, NAN),
    1.0001: (0.581, 0.560, 0.561, 0.573, 0.590, 0.646, 0.685, NAN),
    1.001: (0.565, 0.552, 0.555, 0.568, 0.585, 0.643, 0.682, NAN),
    1.005: (0.663, 0.535, 0.531, 0.544, 0.563, 0.630, 0.673, NAN),
    1.01: (NAN, 0.643, 0.528, 0.519, 0.541, 0.614, 0.662, NAN),
    1.02: (NAN, NAN, NAN, NAN, NAN, 0.766, 1.001, NAN),
}

# Table 3, in its order.
COEFFICIENTS = {
    ("x", "x"): -0.2459,
    ("y", "y"): -1.0135,
    ("z", "z"): -1.0037,
    ("x", "y^2"): -1.0023,
    ("x", "z^2"): -1.0011,
    ("y", "x*z"): -3.9732,
    ("y", "x*y"): 1.0023,
    ("z", "x*y"): 3.9732,
    ("z", "x*z"): 1.0011,
    ("x", "1"): 1.9946,
    ("y", "1"): 1.0088,
    ("z", "1"): -0.0061,
}

# The config keys on which those numbers depend.
SET_UP: dict[str, dict[str, Any]] = {
    "lorenz96": {
        "generator": "matlab",
        "seed": 123,
        "size": 40,
        "forcing": 8,
        "hidden_variance": 5,
        "observed_variance": 0.1,
        "start_variance": 0.1,
        "dt": 0.0005,
        "duration": 100,
        "scheme": "paper",
        "members": 10,
        "initial_std": 0.1,
        "score_from": 20,
    },
    "lorenz84": {
        "generator": "matlab",
        "seed": 123,
        "parameters": {"a": 0.25, "b": 4, "f": 8, "g": 1} | {f"sigma_{v}": 0.1 for v in "xyz"},
        "dt": 0.001,
        "duration": 499.999,
        "scheme": "paper",
        "members": 50,
        "iterations": 120,
        "first_guess": {
            "equations": {
                "x": "y^2 - z^2 + 2 + (y^2 - z^2)*x",
                "y": "-y - 2*y^2 + z^2 + 1 + (-y - 8*z - y*z)*x",
                "z": "-z + z^2 - y*z + (8*y + z + z^2)*x",
            },
            "noise": {"x": 0.1, "y": 1, "z": 1},
            "start": {"mean": 1, "std": 0.1},
        },
        "discovery": {
            "library": [
                *("1", "y", "z", "y^2", "z^2", "y*z"),
                *("x", "x*y", "x*z", "x*y^2", "x*z^2", "x*y*z"),
            ],
            "add": None,
            "threshold": 0.001,
            "constraints": ["energy", "y:z = 0", "z:y = 0"],
            "select": None,
        },
    },
}


def departures(config: dict[str, Any]) -> dict[str, list[str]]:
    """List, by experiment, the keys whose values are not the paper's."""
    return {
        name: [f"{name}.{key}" for key, value in keys.items() if config[name][key] != value]
        for name, keys in SET_UP.items()
    }
