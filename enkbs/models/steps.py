"""What advances the state by a fixed time: a map that is written as text, or a user's function."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from enkbs.base.arrays import Floats, Integers
from enkbs.errors import EnkbsError, InputError
from enkbs.models.added_terms import summed
from enkbs.models.code_digest import CodeDigest, code_digest
from enkbs.models.context import Context
from enkbs.models.evaluation import number
from enkbs.models.fields import Field
from enkbs.models.functions import callback_field, compiled_step
from enkbs.models.signatures import arguments_of, names_read

OFF_STEP = 1e-3  # of a step: what a time may lose by being written with few digits


@dataclass(frozen=True, eq=False)
class Step:
    """It stands for a map, whose equations are the model's own."""

    dt: float
    compiled: Field | None

    @property
    def names(self) -> frozenset[str]:
        return self.field(0).names

    def field(self, key: int) -> Field:
        """Return the field of the state a step later."""
        assert self.compiled
        return self.compiled

    def numbers(self, time: Floats, origin: float) -> Integers:
        """How many steps after the origin each time is."""
        steps = (time - origin) / self.dt
        whole = np.rint(steps)
        off = (np.abs(steps - whole) > OFF_STEP) | (np.diff(whole, prepend=-1) == 0)
        if off.any():
            k = off.argmax()
            before = origin + self.dt * np.floor(steps[k])
            raise InputError(
                f"The time t = {time[k]:.10g} falls between the model's steps, at {before:.10g} "
                f"and {before + self.dt:.10g}. They count from t = {origin:.10g}. Move that time "
                "onto a step, or change the model's step or `start`. Times that are added for a "
                "forecast or a finer output must be on the steps too."
            )
        return whole.astype(np.int64)


@dataclass(frozen=True, eq=False)
class StepFunction(Step):
    """It may be costly, so it is never called just to examine it, unless Numba could compile it."""

    function: Callable[..., Any]
    executor: Executor | None
    context: Context
    taken: frozenset[str]  # the parameters and inputs that it takes, and t if it reads that
    takes_rng: bool
    digest: CodeDigest
    further: Field | None = None  # the next values of the variables that the library has added
    added: Field | None = None  # rates, of which dt times is added after each step

    @property
    def names(self) -> frozenset[str]:
        """These are read by the function, or by any terms that were added to it."""
        added = self.added.names if self.added else ()
        return self.taken.union(added, self.context.names_behind(self.taken))

    def field(self, key: int) -> Field:
        """The function's `rng` depends on the key and the time alone."""
        size = len(self.context.start)
        rows = size + (self.further.rows if self.further else 0)

        def write(state: Floats, time: float, given: Floats, out: Floats) -> None:
            named = self.context.named(state, time, given)
            keywords = {n: x if x.ndim else float(x) for n, x in named.items() if n in self.taken}
            if self.further:
                out[size:] = self.further.at(time, state, np.array(given, float))
            seed = [key, round(4 * time / self.dt) % 2**64] if self.takes_rng else None
            old = self.context.unpacked(state)
            if self.executor is None:
                new = _called(self.function, old, time, keywords, seed)
            else:
                new = np.empty_like(old)
                self._side_by_side(self.executor, old, time, keywords, seed, new)
            out[:size] = self.context.packed(new)
            self.context.require_clear_of_land(out[:size])

        parameters = len(self.context.parameters)
        own = self.compiled or callback_field(write, rows, parameters, bool(self.context.slots))
        return summed(own, self.added, len(self.context.inputs), self.dt) if self.added else own

    def _side_by_side(
        self,
        executor: Executor,
        state: Floats,
        time: float,
        keywords: Mapping[str, Any],
        seed: list[int] | None,
        out: Floats,
    ) -> None:
        futures = []
        try:
            for j in range(state.shape[-1]):
                task = self.function, state[..., [j]], time, keywords, seed, j
                try:
                    futures.append(executor.submit(_member, *task))
                except Exception as error:
                    raise EnkbsError(
                        f"The executor refused the step from t = {time:g}, with "
                        f"{type(error).__name__}: {error}. It must stay open for the whole run, "
                        "so call enkbs inside its `with` block."
                    ) from error
            for j, future in enumerate(futures):
                try:
                    out[..., j] = future.result()[..., 0]
                except (Exception, SystemExit) as error:
                    raise EnkbsError(
                        f"Member {j} failed in the step from t = {time:g}, with "
                        f"{type(error).__name__}: {error}"
                    ) from error
        except BaseException:
            for future in futures:
                future.cancel()
            raise


def _member(
    function: Callable[..., Any],
    state: Floats,
    time: float,
    keywords: Mapping[str, Any],
    seed: list[int] | None,
    member: int,
) -> Floats:
    """`member` also keeps dask from taking the calls of two equal members for one."""
    return _called(function, state, time, keywords, seed and [*seed, member])


def _called(
    function: Callable[..., Any],
    state: Floats,
    time: float,
    keywords: Mapping[str, Any],
    seed: list[int] | None,
) -> Floats:
    random = {"rng": np.random.default_rng(seed)} if seed else {}
    result = function(state, time, **keywords, **random)
    try:
        new = np.asarray(result, float)
    except (TypeError, ValueError):
        new = np.empty(0)
    if new.squeeze().shape != state.squeeze().shape or (
        new.ndim == state.ndim and new.shape != state.shape
    ):
        found = "None" if result is None else f"the shape {new.shape}"
        layout = "(variable, member)" if state.ndim == 2 else "(variable, axes, member)"
        raise InputError(
            f"The step must return a {layout} array of shape {state.shape}, not {found}."
        )
    return new.reshape(state.shape)


def read_step(
    function: Callable[..., Any], dt: float, executor: Any, context: Context, jit: bool
) -> StepFunction:
    length = step_length(dt, "dt")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError("executor must be a concurrent.futures executor, with a `submit` method.")
    taken = [argument.name for argument in arguments_of(function)[2:]]
    takes_rng = "rng" in taken and "rng" not in context.names
    generator = ["rng"] if takes_rng else []
    names = names_read(function, [*context.names, *generator]).difference(generator)
    plain = executor is None and not takes_rng
    compiled = compiled_step(function, context) if jit and plain else None
    return StepFunction(
        length, compiled, function, executor, context, names, takes_rng, code_digest(function)
    )


def step_length(given: Any, what: str) -> float:
    if not (length := number(given, what)) > 0:
        raise InputError(f"{what} must be more than 0, not {length:g}.")
    return length


def no_drift(rows: int) -> Field:
    """What stands for the drift of a model that has a step instead."""
    return callback_field(_refuse, rows, 0, recipe=(no_drift, (rows,)))


def _refuse(*_: Any) -> None:
    raise InputError("This needs a model with a drift, but the model moves in steps.")
