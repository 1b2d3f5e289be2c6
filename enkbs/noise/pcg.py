"""NumPy's `default_rng(seed).standard_normal`, bit for bit: PCG64 under NumPy's ziggurat.

Through a Generator every value costs an indirect call and a branch on its sign, which would be
most of the time of the paper's scheme. The state is four words: the position and then the
increment, each low word first.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.random import _constants as ziggurat

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline, kernel

Wide: TypeAlias = tuple[np.uint64, np.uint64]  # 128 bits, low word first

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])  # by sign and layer
_INSIDE = ziggurat.ki_double.astype(np.int64)
_HEIGHTS = ziggurat.fi_double
_TAIL = ziggurat.ziggurat_nor_r
_TAIL_INVERSE = ziggurat.ziggurat_nor_inv_r


@intrinsic
def _advance(typing: Any, position: Any, increment: Any) -> Any:
    """position · multiplier + increment, in 128 bits"""
    wide, word = ir.IntType(128), ir.IntType(64)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def joined(pair: Any) -> Any:
            low, high = (builder.zext(builder.extract_value(pair, i), wide) for i in (0, 1))
            return builder.or_(low, builder.shl(high, wide(64)))

        result = builder.add(builder.mul(joined(values[0]), wide(_MULTIPLIER)), joined(values[1]))
        words = builder.trunc(result, word), builder.trunc(builder.lshr(result, wide(64)), word)
        return context.make_tuple(builder, signature.return_type, words)

    return types.UniTuple(types.uint64, 2)(position, increment), emit


@inline
def _word(position: Wide) -> np.uint64:
    """The two halves folded together, and rotated by the top six bits."""
    low, high = position
    folded = low ^ high
    turn = high >> np.uint64(58)
    return (folded >> turn) | (folded << (-turn & np.uint64(63)))


@inline
def _uniform(position: Wide, increment: Wide) -> tuple[float, Wide]:
    position = _advance(position, increment)
    return np.int64(_word(position) >> np.uint64(11)) * 2.0**-53, position


@inline
def _tail(position: Wide, increment: Wide) -> tuple[float, Wide]:
    while True:
        first, position = _uniform(position, increment)
        second, position = _uniform(position, increment)
        beyond = -_TAIL_INVERSE * math.log1p(-first)
        if -2.0 * math.log1p(-second) > beyond * beyond:
            return _TAIL + beyond, position


@kernel
def fill_normal(state: Integers, out: Floats) -> None:
    """Fill `out`, and advance `state`."""
    position = state[0], state[1]
    increment = state[2], state[3]
    filled = 0
    while filled < out.size:
        x = 0.0
        layer = np.int64(0)
        size = np.int64(0)
        # 98.5% of candidates fall inside their layer and never leave this loop.
        for _ in range(out.size - filled):
            position = _advance(position, increment)
            word = np.int64(_word(position))
            layer = word & 255
            size = (word >> 9) & (2**52 - 1)
            x = size * _WIDTHS[word & 511]
            if size >= _INSIDE[layer]:
                break
            out[filled] = x
            filled += 1
        else:
            break
        kept = True
        if layer == 0:
            x, position = _tail(position, increment)
            x = -x if size & 256 else x
        else:
            uniform, position = _uniform(position, increment)
            height = _HEIGHTS[layer] + uniform * (_HEIGHTS[layer - 1] - _HEIGHTS[layer])
            kept = height < math.exp(-0.5 * x * x)
        out[filled] = x
        filled += int(kept)  # a branch here would be a coin toss
    state[0], state[1] = position
