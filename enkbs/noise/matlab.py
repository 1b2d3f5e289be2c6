"""MATLAB's `rng(seed); randn`, bit for bit: MT19937 under a 256-layer ziggurat.

Every draw takes its 32-bit words in pairs, so a position counts pairs.
"""

import math

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline, vectorised_kernel
from enkbs.noise.ziggurat import EDGES

WORDS = 624
PAIRS = WORDS // 2
_SHIFT = 397
_EDGES = np.array(EDGES)
_HEIGHTS = np.exp(-0.5 * _EDGES**2)
_TAIL = EDGES[255]
_TAIL_INVERSE = 0.273661237329758


def seeded_key(seed: int) -> Integers:
    """Return the twister's state after `rng(seed)`. MATLAB reads seed 0 as 5489."""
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
def _decode(key: Integers, words: Integers, spans: Floats) -> None:
    """Write the tempered words of this key and, for each pair, its uniform number in [-1, 1)."""
    _temper(key, words)
    for position in range(PAIRS):
        # The sum is exact. In two parts, since few processors convert vectors of 64-bit integers.
        high = np.int32(words[2 * position] >> 3)
        low = np.int32(words[2 * position + 1] & 0xFFFFFF)
        spans[position] = float(high) * 2.0**-28 - 1.0 + float(low) * 2.0**-52


@inline
def _refill(key: Integers, words: Integers, spans: Floats, position: int) -> int:
    if position < PAIRS:
        return position
    _twist(key)
    _decode(key, words, spans)
    return 0


@inline
def _pair(words: Integers, position: int) -> tuple[np.int64, np.int64]:
    return np.int64(words[2 * position]), np.int64(words[2 * position + 1])


@inline
def _uniform(key: Integers, words: Integers, spans: Floats, position: int) -> tuple[float, int]:
    position = _refill(key, words, spans, position)
    a, b = _pair(words, position)
    return float(((a >> 5) << 26) + (b >> 6)) * 2.0**-53, position + 1


@inline
def _tail(key: Integers, words: Integers, spans: Floats, position: int) -> tuple[float, int]:
    while True:
        first, position = _uniform(key, words, spans, position)
        second, position = _uniform(key, words, spans, position)
        beyond = math.log(first) * _TAIL_INVERSE
        if -2.0 * math.log(second) > beyond * beyond:
            return _TAIL - beyond, position


@vectorised_kernel
def fill_normal(key: Integers, words: Integers, spans: Floats, position: int, out: Floats) -> int:
    """Fill `out`, advance `key` and return the new position. `words` and `spans` are scratch."""
    _decode(key, words, spans)
    filled = 0
    while filled < out.size:
        position = _refill(key, words, spans, position)
        x = 0.0
        layer = np.int64(0)
        # 98.5% of candidates fall inside their layer and never leave this loop.
        for _ in range(min(PAIRS - position, out.size - filled)):
            layer = (np.int64(words[2 * position + 1]) >> 24) + 1
            x = spans[position] * _EDGES[layer]
            position += 1
            if abs(x) > _EDGES[layer - 1]:
                break
            out[filled] = x
            filled += 1
        else:
            continue
        kept = True
        if layer == 256:
            size, position = _tail(key, words, spans, position)
            x = math.copysign(size, x)
        else:
            uniform, position = _uniform(key, words, spans, position)
            height = _HEIGHTS[layer] + uniform * (_HEIGHTS[layer - 1] - _HEIGHTS[layer])
            kept = height < math.exp(-0.5 * x * x)
        out[filled] = x
        filled += int(kept)  # a branch here would be mispredicted half of the time
    return position
