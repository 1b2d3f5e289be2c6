"""Compile a kernel and its helpers as one unit.

Left alone, Numba optimises each helper and turns it into machine code, and does so again inside
every helper that calls it. For kernels written as many small functions, that is most of the wait
for a first run. Here a helper is only translated, and the kernel is linked and optimised once.
"""

import inspect
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba import config, types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.extending import intrinsic

from enkbs.kernels.extremes import PlainExtremes
from enkbs.kernels.lowering import PlainLowering

# Of Numba's passes, those that plain loops over arrays need.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    PlainExtremes,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    typed_passes.NopythonTypeInference,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    PlainLowering,
    typed_passes.NoPythonBackend,
)


class _HelperLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):
    _optimize_functions = _HelperLibrary._optimize_functions
    level: int

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:  # a helper
                function.linkage = "internal"
            elif function.name.startswith("_ZN7cpython"):  # long, and only unpacks the arguments
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        tuning = llvm.create_pipeline_tuning_options(speed_level=self.level)
        tuning.loop_unrolling = False  # most loops are over a few packs of members
        tuning.loop_vectorization = self.level > 1
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> Any:
        manager = PassManager("kernel")
        for step in _PASSES:
            manager.add_pass(step)
        manager.finalize()
        return [manager]


class KernelCompiler(_HelperCompiler):
    """Kernels bring their own vectors, so LLVM's lowest level is as fast as its highest."""

    level = 1

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.level = self.level
        state.library.enable_object_caching()
        return super().define_pipelines()


class VectorisingCompiler(KernelCompiler):
    level = 3


def helper(function: Callable[..., Any], inlined: bool) -> Any:
    """Wrap a function so that only compiled code can call it, with its arguments by position."""
    compiled: dict[tuple[Any, ...], Any] = {}

    def define(typing: Any, *arguments: Any) -> Any:
        kinds = tuple(_widened(kind) for kind in arguments)
        if kinds not in compiled:
            compiled[kinds] = translate(function, kinds, inlined)
        result = compiled[kinds]

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # A helper is never linked itself, so its own helpers come along.
            needed = dict.fromkeys([result.library, *result.library._linking_libraries])
            context.add_linking_libs(needed)
            if config.BOUNDSCHECK:
                return context.call_internal(builder, result.fndesc, signature, values)
            # A helper never raises otherwise, so there is no status to pass on.
            return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

        return result.signature, emit

    return intrinsic_like(function, define)


def intrinsic_like(function: Callable[..., Any], define: Callable[..., Any]) -> Any:
    """Make an intrinsic with the name and the parameters of a function, which is its `source`."""
    names = ["typing_context", *inspect.signature(function).parameters]
    parameters = [
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names
    ]
    define.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    define.__name__ = function.__name__
    define.__doc__ = function.__doc__
    made = intrinsic(define)
    made.source = function
    return made


def _widened(kind: Any) -> Any:
    """Row numbers of every width share one translation."""
    kind = types.unliteral(kind)
    return types.int64 if kind == types.uint32 else kind


def translate(
    function: Callable[..., Any], kinds: tuple[Any, ...], inlined: bool, result: Any = None
) -> Any:
    """Translate a function to LLVM for these argument types, without making machine code."""
    from numba.core.registry import cpu_target

    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt = False
    flags.error_model = "numpy"
    flags.forceinline = inlined
    target = cpu_target.target_context
    library = _HelperLibrary(target.codegen(), function.__qualname__)
    typing = cpu_target.typing_context
    translator = _HelperCompiler(typing, target, library, kinds, result, flags, {})
    return translator.compile_extra(function)
