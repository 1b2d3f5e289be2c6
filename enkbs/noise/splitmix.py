"""Normals drawn inside a kernel: SplitMix64 (Steele, Lea and Flood, 2014) under a ziggurat.

Its whole state is one word, and a key and a number give a stream of their own. A kernel that
chooses its steps as it goes can thus draw what it needs, and any stretch can be drawn again.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from enkbs.base.arrays import Floats, Integers
from enkbs.kernels.jit import inline, routine
from enkbs.kernels.parts import part
from enkbs.kernels.simd import LANES, PACK, VECTOR, assemble, store
from enkbs.noise.ziggurat import EDGES

_EDGES = np.array(EDGES)
_HEIGHTS = np.exp(-0.5 * _EDGES**2)
_TAIL = EDGES[255]
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_WORDS = ir.VectorType(ir.IntType(64), LANES)


def _emit_scramble(builder: Any, word: Any) -> Any:
    """Emit SplitMix64's output function, for one word or a vector of them."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        word = builder.xor(word, builder.lshr(word, word.type(shift)))
        word = builder.mul(word, word.type(factor))
    return word


@intrinsic
def _scramble(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _emit_scramble(builder, values[0])

    return types.uint64(types.uint64), emit


@inline
def branch(key: np.uint64, number: int) -> np.uint64:
    """Return the first state of the key's stream of this number."""
    return _scramble(key ^ _scramble(np.uint64(number + 1) * _STRIDE))


@inline
def _uniform(state: np.uint64) -> tuple[float, np.uint64]:
    """Return a uniform number in (0, 1], and the new state."""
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
def _normal(state: np.uint64) -> tuple[float, np.uint64]:
    while True:
        state += _STRIDE
        word = np.int64(_scramble(state))
        layer = (word & 255) + 1
        x = (word >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) <= _EDGES[layer - 1]:
            return x, state
        if layer == 256:
            size, state = _tail(state)
            return math.copysign(size, x), state
        uniform, state = _uniform(state)
        height = _HEIGHTS[layer] + uniform * (_HEIGHTS[layer - 1] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * x * x):
            return x, state


@intrinsic
def _four_first_tries(typing: Any, state: Any, edges: Any) -> Any:
    """Return the x of `_normal` for the next four states, and whether all pass its first test."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        ahead = [int(_STRIDE) * (lane + 1) % 2**64 for lane in range(LANES)]
        states = builder.add(assemble(builder, [values[0]] * LANES), _WORDS(ahead))
        words = _emit_scramble(builder, states)
        below = builder.and_(words, _WORDS(255))
        table = context.data_model_manager[edges].get(builder, values[1], "data")
        layers = [builder.extract_element(below, ir.IntType(32)(lane)) for lane in range(LANES)]
        inner, outer = (
            assemble(builder, [builder.load(builder.gep(start, [layer])) for layer in layers])
            for start in (table, builder.gep(table, [ir.IntType(64)(1)]))
        )
        uniforms = builder.sitofp(builder.ashr(words, _WORDS(11)), VECTOR)
        x = builder.fmul(builder.fmul(uniforms, VECTOR(2.0**-52)), outer)
        inside = builder.and_(
            builder.fcmp_ordered("<=", x, inner), builder.fcmp_ordered("<=", builder.fneg(x), inner)
        )
        bits = builder.bitcast(inside, ir.IntType(LANES))
        passed = builder.icmp_signed("==", bits, bits.type(-1))
        return context.make_tuple(builder, signature.return_type, [x, passed])

    return types.Tuple([PACK, types.boolean])(types.uint64, edges), emit


@inline
def draw(rows: Floats, i: int, count: int, state: np.uint64) -> np.uint64:
    """Put `count` normals at the start of rows[i], and return the new state.

    The rest of their last pack is overwritten.
    """
    for p in range(0, count, LANES):
        wanted = min(count - p, LANES)
        normals, passed = _four_first_tries(state, _EDGES)
        if passed:
            store(rows, i, p, normals)
            state += np.uint64(wanted) * _STRIDE
        else:
            for member in range(p, p + wanted):
                rows[i, member], state = _normal(state)
    return state


@part
class SplitMix(NamedTuple):
    """Rows of normals for an ensemble."""

    key: np.uint64
    members: int
    independent: int  # the other members get the antithetic variates of these
    state: Integers  # one word
    first: int = 0  # the number of the stream that `seek` calls 0

    @inline
    def seek(self, number: int) -> None:
        """Go to the start of the key's stream of this number."""
        self.state[0] = branch(self.key, self.first + number)

    @routine
    def fill(self, rows: Floats, i: int) -> None:
        self.state[0] = draw(rows, i, self.independent, self.state[0])
        for member in range(self.independent, self.members):
            rows[i, member] = -rows[i, member - self.independent]
