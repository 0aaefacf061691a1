"""Python to machine code. Numba translates each function, and LLVM then optimises a kernel as a whole.

Left to itself, Numba would also optimise each subroutine alone, and make machine code of it that is never run.
"""

import gc
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate

from dlcm_cli.base.cache import claimed, keep, recall
from dlcm_cli.base.native import machine
from dlcm_cli.base.native.arguments import Kind
from dlcm_cli.base.native.entry import entry_module, numba_type
from dlcm_cli.base.native.interrupts import interruptible

if TYPE_CHECKING:
    from dlcm_cli.base.compiled import Compiled

_IDLE_PASSES = ("inline_closure_likes", "nopython_rewrites")


def machine_code(function: "Compiled", kind: Kind, name: str) -> bytes:
    """Compiled and kept under this name, unless another process is already doing that."""
    with interruptible() as heed, global_compiler_lock, claimed(name, heed), _without_garbage_collection():
        if (code := recall(name)) is None:
            keep(name, code := _machine_code(function, kind))
        return code


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@cache  # for the threads that waited, if there is nowhere to keep it
def _machine_code(function: "Compiled", kind: Kind) -> bytes:
    translated = _translated(function, tuple(numba_type(kind)))
    entry = _Draft(translated.library.codegen, machine.ENTRY)
    with translated.target_context.push_code_library(entry):
        module = _parsed(entry_module(translated, kind))
    libraries = [translated.library, entry]
    for library in libraries:
        if isinstance(library, _Draft):
            libraries += [other for other in dict.fromkeys(library.needs) if other not in libraries]
        for part in library.parts if isinstance(library, _Draft) else [llvm.parse_assembly(library.get_llvm_str())]:
            module.link_in(part, preserve=True)
    for defined in (*module.functions, *module.global_variables):
        if defined.name.startswith("numba.dynamic.globals"):
            raise TypeError(f"{function.function.__name__} reads a global by its address, which cannot be kept")
        if not (defined.is_declaration or defined.name == machine.ENTRY or defined.name.startswith("llvm.")):
            defined.linkage = "internal"
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    target = machine.target()  # which must outlive the passes
    passes = llvm.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.packed(module)


@cache
def _translated(function: "Compiled", arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    options = {
        "nopython": True,
        "error_model": "numpy",
        # Infinities and NaN keep their meaning.
        "fastmath": {"contract"} if function.inline else {"contract", "reassoc", "nsz"},
        "forceinline": function.inline,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,  # kernels never allocate, so array views need no reference counts
    }
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True
    typing, context = cpu_target.typing_context, cpu_target.target_context
    library = _Draft(context.codegen(), function.function.__qualname__)
    return compiler.compile_extra(typing, context, function.function, arguments, None, flags, {}, library, _Passes)


class _Passes(compiler.Compiler):
    """Without the slow searches for what kernels do not have: inner functions and expressions of whole arrays."""

    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class _Draft(JITCodeLibrary):
    """Only collects what Numba writes for one function, and the libraries that it calls."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.parts: list[Any] = []
        self.needs: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        _keep_loops_rolled(module)
        self.parts.append(_parsed(module))

    def add_linking_library(self, library: Any) -> None:
        self.needs.append(library)

    def finalize(self) -> None:
        pass


def _keep_loops_rolled(module: Any) -> None:
    """Unrolling a loop of unknown length gains nothing here, and takes a fifth of LLVM's time."""
    hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.runtime.disable")])
    for function in module.functions:
        seen = set()
        for block in function.blocks:
            seen.add(block)
            if any(operand in seen for operand in block.terminator.operands):
                loop = ir.MDValue(module, [], str(len(module.metadata)))
                loop.operands = (loop, hint)
                block.terminator.set_metadata("llvm.loop", loop)


def _parsed(module: Any) -> Any:
    return llvm.parse_assembly(cgutils.normalize_ir_text(str(module)))


@cache
def callable_type(function: "Compiled") -> Any:
    """Lets compiled code call the function, which is translated for the types, and any literals, of each call."""
    parameters = inspect.signature(function.function)

    class Call(AbstractTemplate):
        key, prefer_literal = function, True

        def generic(self, positional: Any, named: Any) -> Any:
            return _translated(function, parameters.bind(*positional, **named).args).signature.replace(pysig=parameters)

    @extending.lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        translated = _translated(function, tuple(signature.args))
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, arguments)

    return types.Function(Call)


@cache
def intrinsic_type(definition: Callable[..., Any]) -> Any:
    intrinsic = extending.intrinsic(prefer_literal=True)(definition)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(intrinsic)


def load_runtime() -> None:
    """Gives LLVM the addresses of Numba's own helpers, which a few of its operations call."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()
