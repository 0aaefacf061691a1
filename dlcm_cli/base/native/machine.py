"""This processor, and loading machine code that was made for it."""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

ENTRY = "dlcm_entry"
Entry = Callable[[tuple[Any, ...], tuple[Any, ...]], Any]  # of the guards and the arguments
_PROTOTYPE = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)


@cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def description() -> tuple[Any, ...]:
    """All that machine code depends on besides its source. Numba's version is in the file that is read here."""
    numba = find_spec("numba")
    try:
        release = Path((numba and numba.origin) or "").with_name("_version.py").read_text()
    except (OSError, ValueError):
        release = import_module("numba").__version__
    return _processor(), llvmlite.__version__, release, os.environ.get("NUMBA_BOUNDSCHECK")


def target() -> Any:
    """With the settings that Numba gives its own."""
    triple, name, features = _processor()
    relocation = "static" if triple.startswith("x86") else "pic" if triple.startswith(("ppc", "powerpc")) else "default"
    return llvm.Target.from_triple(triple).create_target_machine(name, features, 3, relocation, "jitdefault", jit=True)


def packed(module: Any) -> bytes:
    """A line that names the functions which the module calls, and then its object code."""
    used = [each.name for each in (*module.functions, *module.global_variables) if each.is_declaration]
    called = " ".join(name for name in used if not name.startswith("llvm."))
    return called.encode() + b"\n" + bytes(target().emit_object(module))


def load(code: bytes) -> Entry:
    called, _, content = code.partition(b"\n")
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())
    for name in called.decode().split():  # LLVM would end the process over one that it cannot find
        if not llvm.address_of_symbol(name):
            import_module("dlcm_cli.base.native.compiler").load_runtime()
        if not llvm.address_of_symbol(name):
            raise RuntimeError(f"a kernel calls {name}, which this process does not have")
    engine.add_object_file(llvm.ObjectFileRef.from_data(content))
    engine.finalize_object()
    entry = _PROTOTYPE(engine.get_function_address(ENTRY))
    engine.detach()  # never freed, since a thread may be running its code
    return entry
