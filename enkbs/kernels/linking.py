"""Compile a kernel and its helpers as one unit.

Left alone, Numba optimises each helper and turns it into machine code, and does so again inside
every helper that calls it. For kernels written as many small functions, that is most of the wait
for a first run. Here a helper is only translated, and the kernel is optimised once.
"""

import inspect
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.extending import intrinsic


class _HelperLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):
    _optimize_functions = _HelperLibrary._optimize_functions

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling = False  # most loops are over a few packs of members
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class KernelCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


def helper(function: Callable[..., Any], inlined: bool) -> Any:
    """A function that only compiled code can call, with all its arguments by position."""
    compiled: dict[tuple[Any, ...], Any] = {}

    def define(typing: Any, *arguments: Any) -> Any:
        kinds = tuple(types.unliteral(kind) for kind in arguments)
        if kinds not in compiled:
            compiled[kinds] = _translate(function, kinds, inlined)
        result = compiled[kinds]

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            # A helper never raises, so there is no status to pass on.
            return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

        return result.signature, emit

    names = ["typing_context", *inspect.signature(function).parameters]
    parameters = [
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names
    ]
    define.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    define.__name__ = function.__name__
    define.__doc__ = function.__doc__
    return intrinsic(define)


def _translate(function: Callable[..., Any], kinds: tuple[Any, ...], inlined: bool) -> Any:
    from numba.core.registry import cpu_target

    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt = False
    flags.error_model = "numpy"
    flags.forceinline = inlined
    target = cpu_target.target_context
    library = _HelperLibrary(target.codegen(), function.__qualname__)
    typing = cpu_target.typing_context
    return compiler.compile_internal(typing, target, library, function, kinds, None, flags, {})
