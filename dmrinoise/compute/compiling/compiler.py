"""numba's code generator, set to a target of ours and spared the work that no kernel needs.

numba optimises every function that a kernel calls and makes machine code of it, and then does both
again for each caller. Here a whole kernel is optimised once. numba offers no public way to
do that, so this file is where a new release of numba may break.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import binding
from numba.core import codegen
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from dmrinoise.compute.compiling.target import Target

# How numba's symbols begin: a function's, that of its way in from Python, and the runtime's.
_FUNCTION, _WRAPPER, _RUNTIME = "_ZN", "_ZN7cpython", "NRT_"
_OURS = "_ZN9dmrinoise"
# Before this, numba drove LLVM's passes in other ways. There it keeps its own, slower, order.
_HAS_PASS_BUILDER = binding.llvm_version_info >= (20,)
# Lanes fill 512-bit registers anyway, so other loops gain nothing by keeping to 256 bits.
_TUNING = {"x86-64-v4": "-prefer-256-bit"}


def _is_helper(function: Any) -> bool:
    is_ours = function.name.startswith(_OURS) and not function.is_declaration
    return is_ours and b"alwaysinline" in b" ".join(function.attributes)


class _Library(codegen.JITCodeLibrary):
    """One function's code. Unless Python can call it, it waits as it is for a kernel to take in."""

    _wrapper: str | None = None

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPER):
                self._wrapper = function.name
                # It only unpacks the arguments, but is often longer than the kernel.
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        # A helper is simplified before it is copied into its callers, or its loops stay rolled.
        if any(map(_is_helper, module.functions)) or not _HAS_PASS_BUILDER:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        if self._wrapper is None:
            return
        # What a kernel calls is its own, so its results cannot depend on the other kernels loaded.
        ways_in = self._wrapper, _FUNCTION + self._wrapper.removeprefix(_WRAPPER)
        for function in self._final_module.functions:
            if not (function.is_declaration or function.name.startswith((*ways_in, _RUNTIME))):
                function.linkage = "internal"
        if not _HAS_PASS_BUILDER:
            super()._optimize_final_module()
            return
        # Counting references within a loop stops it from being vectorised, so drop that first.
        builder = self._codegen._pass_builder(opt=0)
        passes = builder.getModulePassManager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)
        # Level 3 takes a third longer, and made none of the kernels quicker.
        passes, builder = self._codegen._module_pass_manager(opt=2)
        passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        is_from_the_cache = self._object_caching_enabled and self._compiled_object
        if self._wrapper or is_from_the_cache:
            super()._finalize_final_module()
        else:
            self._finalized = True


class _Codegen(codegen.JITCPUCodegen):
    _library_class = _Library

    def __init__(self, target: Target) -> None:
        self._target = target
        super().__init__("dmrinoise")

    def _get_host_cpu_name(self) -> str:
        return self._target.name

    def _get_host_cpu_features(self) -> str:
        return self._target.features or _TUNING.get(self._target.name, "")

    def set_env(self, name: str, environment: Any) -> None:
        if self._engine.is_symbol_defined(name):  # only functions with machine code have one
            super().set_env(name, environment)


_codegen_for = cache(_Codegen)


@contextmanager
def compiling_for(target: Target) -> Iterator[None]:
    """Within this block, numba compiles and loads code for the target, on this thread alone.

    Outside it numba is as it was, for the sake of a program that uses both it and our Python API.
    """
    with global_compiler_lock:
        context = cpu_target.target_context
        rtsys.initialize(context)
        theirs, context._internal_codegen = context._internal_codegen, _codegen_for(target)
        try:
            yield
        finally:
            context._internal_codegen = theirs
