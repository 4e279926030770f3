"""Optimise each kernel once, together with all that it calls.

Left to itself, Numba optimises every callee and makes machine code of it, down to each `min` and `np.empty`, and
then does both again inside every caller. Here a callee stays as LLVM code until a kernel links it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary

from snnpl_dask.numerics import shortcuts

_TESTED = [(0, 68)]  # any other release of Numba compiles in its own, slower way
_FROM_PYTHON = "_ZN7cpython"  # the start of the name of a function's entry from Python


class _Library(JITCodeLibrary):
    """The code of one function. It becomes machine code only if it has an entry from Python."""

    is_kernel = False  # and not something that it calls
    _entry: str | None = None
    _codegen: Any
    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        """Only enough to keep the code small until it is linked."""
        module.data_layout = self._codegen._data_layout
        builder, passes = self._codegen._pass_builder(), llvm.create_new_function_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        for function in module.functions:
            if function.name.startswith(_FROM_PYTHON):
                self._entry = function.name
            if not function.is_declaration:
                passes.run(function, builder)

    def finalize(self) -> None:
        if self._entry is not None:
            super().finalize()
            return
        for library in dict.fromkeys(self._linking_libraries):
            self._reload_init.update(library._reload_init)
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True

    def _optimize_final_module(self) -> None:
        # LLVM would fold every private function that has one caller into it, which gives slower code.
        self._set_linkage("linkonce_odr")
        super()._optimize_final_module()
        self._set_linkage("internal")

    def _set_linkage(self, linkage: str) -> None:
        for function in self._final_module.functions:
            if self.is_kernel and not function.is_declaration and function.name != self._entry:
                function.linkage = linkage

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0 if self._entry is None else super().get_pointer_to_function(name)


@contextmanager
def linking_late(kernel: Any) -> Iterator[None]:
    """The caller holds Numba's compiler lock, so nobody else's function is compiled in this way."""
    codegen = kernel.targetctx.codegen()
    if numba.version_info.short not in _TESTED or "set_env" in vars(codegen):
        yield
        return

    def create_library(name: str) -> _Library:
        library = _Library(codegen, name)
        library.is_kernel = name == kernel.py_func.__qualname__
        return library

    def set_env(name: str, environment: Any) -> None:
        if codegen._engine.is_symbol_defined(name):
            type(codegen).set_env(codegen, name, environment)

    with (
        shortcuts.replacing(codegen, "create_library", create_library),
        shortcuts.replacing(codegen, "set_env", set_env),
        shortcuts.taking_shortcuts(),
    ):
        yield
