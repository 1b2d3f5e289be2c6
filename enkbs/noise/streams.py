"""Streams of standard normals that can be split, saved and resumed."""

from abc import ABC, abstractmethod
from copy import copy, deepcopy

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.errors import InputError, suggestion
from enkbs.noise.matlab import PAIRS, WORDS, fill_normal, seeded_key


class Stream(ABC):
    """A sequence of standard normals that does not depend on how it is cut into draws."""

    name: str

    def __init__(self, seed: int = 0) -> None:
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
            raise InputError(f"seed must be a whole number from 0 to 2^32 - 1, not {seed!r}.")
        self.seed = int(seed)

    @abstractmethod
    def fill(self, out: Floats) -> Floats:
        """Return the next `out.size` values. `out` is flat, and a stream may use it for them."""

    @abstractmethod
    def set_aside(self, count: int) -> "Stream":
        """Return a stream for `count` values, which this one will then not give."""

    @abstractmethod
    def save(self) -> Integers:
        """Return the state, as 32-bit words."""

    @abstractmethod
    def restore(self, state: Integers) -> None: ...

    def twin(self) -> "Stream":
        """Return a stream that draws what this one would, and leave this one where it is."""
        return deepcopy(self)

    def normal(self, *shape: int) -> Floats:
        """Return the next values, in C order."""
        return self.fill(np.empty(shape).reshape(-1)).reshape(shape)


class NumpyStream(Stream):
    """`numpy.random.default_rng(seed).standard_normal`."""

    name = "numpy"

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        self._generator = np.random.Generator(np.random.PCG64(self.seed))

    def fill(self, out: Floats) -> Floats:
        return self._generator.standard_normal(out=out)

    def set_aside(self, count: int) -> Stream:
        child = NumpyStream(self.seed)
        entropy = self._generator.bit_generator.random_raw(4)
        child._generator = np.random.Generator(np.random.PCG64(entropy))
        return child

    def save(self) -> Integers:
        state = self._generator.bit_generator.state["state"]
        packed = state["state"].to_bytes(16, "little") + state["inc"].to_bytes(16, "little")
        return np.frombuffer(packed, "<u4")

    def restore(self, state: Integers) -> None:
        value, step = (int.from_bytes(half, "little") for half in state.astype("<u4").reshape(2, 4))
        bits = self._generator.bit_generator
        bits.state = {**bits.state, "state": {"state": value, "inc": step}}


class MatlabStream(Stream):
    """MATLAB's `rng(seed); randn`. `set_aside` takes the next stretch of the same stream."""

    name = "matlab"

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        self._key = seeded_key(self.seed)
        self._position = PAIRS
        self._words = np.empty(WORDS, np.uint32)
        self._spans = np.empty(PAIRS)

    def fill(self, out: Floats) -> Floats:
        self._position = fill_normal(self._key, self._words, self._spans, self._position, out)
        return out

    def set_aside(self, count: int) -> Stream:
        child = MatlabStream(self.seed)
        child.restore(self.save())
        # Rejections make the number of words unknown, so the only way on is to draw.
        discarded = np.empty(1 << 15)
        for start in range(0, count, discarded.size):
            self.fill(discarded[: count - start])
        return child

    def save(self) -> Integers:
        return np.append(self._key, np.uint32(self._position))

    def restore(self, state: Integers) -> None:
        self._key = state[:WORDS].astype(np.uint32)
        self._position = int(state[WORDS])


class GivenStream(Stream):
    """Values from an array, for comparing implementations on the same noise."""

    name = "given"

    def __init__(self, values: Floats) -> None:
        super().__init__()
        self._values = np.ascontiguousarray(values, float).reshape(-1)
        self._position = 0

    def _take(self, count: int) -> Floats:
        start = self._position
        self._position += count
        if self._position > self._values.size:
            raise InputError(f"The given noise ran out after {self._values.size} values.")
        return self._values[start : self._position]

    def fill(self, out: Floats) -> Floats:
        return self._take(out.size)

    def set_aside(self, count: int) -> Stream:
        child = copy(self)
        self._take(count)
        return child

    def twin(self) -> Stream:
        return copy(self)  # the values are only read

    def save(self) -> Integers:
        return np.array(divmod(self._position, 2**32), np.uint32)

    def restore(self, state: Integers) -> None:
        self._position = int(state[0]) * 2**32 + int(state[1])


def open_stream(seed: int | Stream, generator: str = "numpy") -> Stream:
    """Return a new stream from a seed, or the stream that is given."""
    if isinstance(seed, Stream):
        return seed
    kinds = {"numpy": NumpyStream, "matlab": MatlabStream}
    if generator not in kinds:
        raise InputError(f"No generator is called {generator!r}. {suggestion(generator, kinds)}")
    return kinds[generator](seed)


def key_from(stream: Stream) -> np.uint64:
    """Draw one value, and return its bits as the key to a generator of another kind."""
    return np.uint64(stream.normal(1).view(np.uint64)[0])
