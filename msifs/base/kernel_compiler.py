"""numba's compiler, without the work that kernels do not need. Imports numba."""

import functools
import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba.core import cgutils, codegen, compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate

from msifs.base import kernel_cache, system

types: Any = numba.types
_ALLOCATING = {"empty", "zeros", "ones", "full", "arange", "copy", "empty_like", "zeros_like", "astype"}
_SKIPPED_PASSES = {"inline_closure_likes", "nopython_rewrites"}  # they speed up closures and array expressions


def dispatcher(function: Any) -> Any:
    """For calls from Python."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": _allocates(function)}
    compiled = numba.njit(_with_own_builtins(function), pipeline_class=_Compiler, **options)
    compiled._compilation_chain_init_hook = lambda: None  # it imports every package that extends numba
    kernel_cache.attach(compiled)
    return compiled


def helper(function: Any) -> Any:
    """The type for calls from a kernel, with which it is optimized, turned into machine code and cached."""

    @functools.cache
    def compiled(*arguments: Any) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.nrt = "numpy", _allocates(function)
        library = _HelperLibrary(context.codegen(), function.__name__)
        pipeline = _Compiler(cpu_target.typing_context, context, library, arguments, None, flags, {})
        return pipeline.compile_extra(_with_own_builtins(function))

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = compiled(*signature.args)
        context.add_linking_libs([own.library])
        return context.call_internal(builder, own.fndesc, own.signature, values)

    return _Builtin(lambda *arguments: compiled(*arguments).signature, call)._numba_type_


def instruction(name: str) -> Any:
    """The type of one of LLVM's that count the bits of a word."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return getattr(builder, name)(*values, cgutils.false_bit)

    return _Builtin(lambda word: word(word), generate)._numba_type_


def _allocates(function: Any) -> bool:
    """Otherwise its arrays need no reference counts."""
    returns_array = "ndarray" in str(function.__annotations__.get("return"))
    return returns_array or not _ALLOCATING.isdisjoint(function.__code__.co_names)


def _with_own_builtins(function: Any) -> Any:
    return FunctionType(function.__code__, _BUILTINS | function.__globals__, None, function.__defaults__)


class _Builtin:
    """A function of any number of arguments, which are never taken as literals: each value would be compiled apart."""

    def __init__(self, signature: Callable[..., Any], generate: Callable[..., Any]) -> None:
        def generic(_: Any, arguments: Any, keywords: Any) -> Any:
            return None if keywords else signature(*map(types.unliteral, arguments))

        self._numba_type_ = types.Function(type("Template", (AbstractTemplate,), {"key": self, "generic": generic}))
        cpu_target.target_context.insert_func_defn([(generate, self, (types.VarArg(types.Any),))])


def _extreme(beats: Any) -> _Builtin:
    def signature(*arguments: Any) -> Any:
        common = cpu_target.typing_context.unify_types(*arguments)
        return common(*[common] * len(arguments)) if isinstance(common, types.Number) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compare = context.get_function(beats, types.boolean(*signature.args[:2]))
        return functools.reduce(lambda best, new: builder.select(compare(builder, (new, best)), new, best), values)

    return _Builtin(signature, generate)


# numba compiles its own as functions, anew for each combination of types.
_BUILTINS = {
    "max": _extreme(operator.gt),
    "min": _extreme(operator.lt),
    "int": _Builtin(
        lambda number: (number if isinstance(number, types.Integer) else types.intp)(number),
        lambda context, builder, signature, values: context.cast(
            builder, *values, *signature.args, signature.return_type
        ),
    ),
}


class _Library(codegen.JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # it only unpacks the arguments, but is often longer than the kernel
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)


class _HelperLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.CompilerBase):
    def compile_extra(self, function: Any) -> Any:
        with system.without_collecting():
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        if state.library is None:
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _SKIPPED_PASSES]
        pipeline.finalize()
        return [pipeline]
