"""A quicker way to compile the kernels that only other kernels call.

Numba optimises each function and emits machine code for it, and does both again in every caller. Here an inner kernel
stays as LLVM's intermediate code, so that both happen once, at the entry point. This reaches into private parts of
Numba. If they are not as expected, the kernels are compiled in the usual way.
"""

import inspect
from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, cpu

# The methods that are replaced below, by the function that must call them.
EXPECTED = {
    (codegen, "JITCodeLibrary", "finalize"): {"_optimize_final_module", "_finalize_final_module"},
    (codegen, "JITCodeLibrary", "_finalize_final_module"): {"_finalize_dynamic_globals", "_finalized"},
    (cpu, "CPUContext", "get_executable"): {"get_pointer_to_function", "codegen", "set_env"},
    (compiler, "CompilerBase", "__init__"): {"state", "library", "targetctx"},
}


def _is_as_expected() -> bool:
    for (module, owner, method), names in EXPECTED.items():
        function = getattr(getattr(module, owner, None), method, None)
        if not inspect.isfunction(function) or not names <= set(function.__code__.co_names):
            return False
    return True


def pipeline() -> Any:
    """The `pipeline_class` for an inner kernel."""
    if not _is_as_expected():
        return compiler.Compiler

    class Intermediate(codegen.JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

        @property
        def codegen(self) -> Any:
            """Once it is final, Numba asks for this only to write into machine code, of which there is none."""
            return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    class Inner(compiler.Compiler):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.state.library = Intermediate(self.state.targetctx.codegen(), "kernel")

    return Inner
