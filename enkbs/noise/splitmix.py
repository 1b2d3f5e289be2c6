"""Normals drawn inside a kernel: SplitMix64 (Steele, Lea and Flood, 2014) under a ziggurat.

Its whole state is one word, and a key and a number give a stream of their own. A kernel that
chooses its steps as it goes can thus draw what it needs, and any stretch can be drawn again.
"""

import math

import numpy as np

from enkbs.arrays import Floats
from enkbs.kernels.jit import inline, routine
from enkbs.noise.ziggurat import EDGES

_EDGES = np.array(EDGES)
_HEIGHTS = np.exp(-0.5 * _EDGES**2)
_TAIL = EDGES[255]
_STRIDE = np.uint64(0x9E3779B97F4A7C15)


@inline
def _scramble(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def branch(key: np.uint64, number: int) -> np.uint64:
    """The first state of the key's stream of this number."""
    return _scramble(key ^ _scramble(np.uint64(number + 1) * _STRIDE))


@inline
def _uniform(state: np.uint64) -> tuple[float, np.uint64]:
    """In (0, 1]."""
    state += _STRIDE
    return (np.int64(_scramble(state) >> np.uint64(11)) + 1) * 2.0**-53, state


@inline
def _tail(state: np.uint64) -> tuple[float, np.uint64]:
    while True:
        first, state = _uniform(state)
        second, state = _uniform(state)
        beyond = -math.log(first) / _TAIL
        if -2.0 * math.log(second) > beyond * beyond:
            return _TAIL + beyond, state


@routine
def draw(rows: Floats, i: int, count: int, state: np.uint64) -> np.uint64:
    """Put `count` normals at the start of rows[i], and return the new state."""
    filled = 0
    while filled < count:
        state += _STRIDE
        word = np.int64(_scramble(state))
        layer = (word & 255) + 1
        x = (word >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) > _EDGES[layer - 1]:
            if layer == 256:
                size, state = _tail(state)
                x = math.copysign(size, x)
            else:
                uniform, state = _uniform(state)
                height = _HEIGHTS[layer] + uniform * (_HEIGHTS[layer - 1] - _HEIGHTS[layer])
                if height >= math.exp(-0.5 * x * x):
                    continue
        rows[i, filled] = x
        filled += 1
    return state
