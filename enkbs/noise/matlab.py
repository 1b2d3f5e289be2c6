"""MATLAB's `rng(seed); randn`, bit for bit: MT19937 under a 256-layer ziggurat.

Every draw takes its 32-bit words in pairs, so a position counts pairs.
"""

import math

import numpy as np

from enkbs.arrays import Floats, Integers
from enkbs.kernels.jit import inline, kernel
from enkbs.noise.ziggurat import EDGES

WORDS = 624
PAIRS = WORDS // 2
_SHIFT = 397
_EDGES = np.array(EDGES)
_HEIGHTS = np.exp(-0.5 * _EDGES**2)
_TAIL = EDGES[255]
_TAIL_INVERSE = 0.273661237329758


def seeded_key(seed: int) -> Integers:
    """The twister's state after `rng(seed)`. MATLAB reads seed 0 as 5489."""
    return np.random.RandomState(seed or 5489).get_state(legacy=False)["state"]["key"]


@inline
def _mix(word: int, following: int, distant: int) -> int:
    joined = (word & 0x80000000) | (following & 0x7FFFFFFF)
    return distant ^ (joined >> 1) ^ (-(following & 1) & 0x9908B0DF)


@inline
def _twist(key: Integers) -> None:
    for i in range(WORDS - _SHIFT):
        key[i] = _mix(key[i], key[i + 1], key[i + _SHIFT])
    for i in range(WORDS - _SHIFT, WORDS - 1):
        key[i] = _mix(key[i], key[i + 1], key[i + _SHIFT - WORDS])
    key[WORDS - 1] = _mix(key[WORDS - 1], key[0], key[_SHIFT - 1])


@inline
def _temper(key: Integers, words: Integers) -> None:
    for i in range(WORDS):
        word = key[i]
        word = np.uint32(word ^ (word >> 11))
        word = np.uint32(word ^ ((word << 7) & 0x9D2C5680))
        word = np.uint32(word ^ ((word << 15) & 0xEFC60000))
        words[i] = word ^ (word >> 18)


@inline
def _refill(key: Integers, words: Integers, position: int) -> int:
    if position < PAIRS:
        return position
    _twist(key)
    _temper(key, words)
    return 0


@inline
def _pair(words: Integers, position: int) -> tuple[np.int64, np.int64]:
    return np.int64(words[np.uint32(2 * position)]), np.int64(words[np.uint32(2 * position + 1)])


@inline
def _uniform(key: Integers, words: Integers, position: int) -> tuple[float, int]:
    position = _refill(key, words, position)
    a, b = _pair(words, position)
    return float(((a >> 5) << 26) + (b >> 6)) * 2.0**-53, position + 1


@inline
def _tail(key: Integers, words: Integers, position: int) -> tuple[float, int]:
    while True:
        first, position = _uniform(key, words, position)
        second, position = _uniform(key, words, position)
        beyond = math.log(first) * _TAIL_INVERSE
        if -2.0 * math.log(second) > beyond * beyond:
            return _TAIL - beyond, position


@kernel
def fill_normal(key: Integers, words: Integers, position: int, out: Floats) -> int:
    """Fill `out`, advance `key` and return the new position. `words` is work space."""
    _temper(key, words)
    filled = 0
    while filled < out.size:
        position = _refill(key, words, position)
        x, layer = 0.0, np.int64(0)
        # 98.5% of candidates fall inside their layer and never leave this loop.
        for _ in range(min(PAIRS - position, out.size - filled)):
            a, b = _pair(words, position)
            position += 1
            layer = (b >> 24) + 1
            x = float(((a >> 3) << 24) + (b & 0xFFFFFF) - 2**52) * 2.0**-52 * _EDGES[layer]
            if abs(x) > _EDGES[layer - 1]:
                break
            out[np.uint64(filled)] = x
            filled += 1
        else:
            continue
        if layer == 256:
            size, position = _tail(key, words, position)
            x = math.copysign(size, x)
        else:
            uniform, position = _uniform(key, words, position)
            height = _HEIGHTS[layer] + uniform * (_HEIGHTS[layer - 1] - _HEIGHTS[layer])
            if height >= math.exp(-0.5 * x * x):
                continue
        out[filled] = x
        filled += 1
    return position
