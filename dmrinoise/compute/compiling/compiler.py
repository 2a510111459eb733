"""numba's code generator, set to a target of ours and spared the work that no kernel needs.

numba optimises every function that a kernel calls and makes machine code of it, and then does both
again for each caller. Here a whole kernel is optimised once. numba offers no public way to
do that, nor to store machine code as we do. This is the only file that uses its private parts, and
``jit.py`` does without it if a release of numba breaks it.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys

from dmrinoise.compute.compiling.target import Target
from dmrinoise.compute.compiling.variants import Signature

# How numba's symbols begin: a function's, that of its way in from Python, and the runtime's.
_FUNCTION, _WRAPPER, _RUNTIME = "_ZN", "_ZN7cpython", "NRT_"
_OURS = "_ZN9dmrinoise"
# Before this, numba drove LLVM's passes in other ways. There it keeps its own, slower, order.
_HAS_PASS_BUILDER = binding.llvm_version_info >= (20,)
# Lanes fill 512-bit registers anyway, so other loops gain nothing by keeping to 256 bits.
_TUNING = {"x86-64-v4": "-prefer-256-bit"}


def _overriding(subclass: Any) -> Any:
    """Were one of its private methods renamed in numba, ours would be passed over in silence."""
    for name, member in vars(subclass).items():
        if callable(member) and name.startswith("_"):
            getattr(subclass.__base__, name)
    return subclass


def _is_helper(function: Any) -> bool:
    is_ours = function.name.startswith(_OURS) and not function.is_declaration
    return is_ours and b"alwaysinline" in b" ".join(function.attributes)


@_overriding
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


@_overriding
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
_under_way: list[Target] = []  # guarded by numba's lock


@contextmanager
def compiling_for(target: Target) -> Iterator[None]:
    """Within this block, numba compiles and loads code for the target, on this thread alone.

    Outside it numba is as it was, for the sake of a program that uses both it and our Python API.
    """
    with global_compiler_lock:
        context = cpu_target.target_context
        rtsys.initialize(context)
        theirs, context._internal_codegen = context._internal_codegen, _codegen_for(target)
        _under_way.append(target)
        try:
            yield
        finally:
            _under_way.pop()
            context._internal_codegen = theirs


def is_at_work() -> bool:
    """Whether what numba is compiling now was begun within ``compiling_for``."""
    return bool(_under_way)


def within_kernels(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A kernel that calls this takes it in, so it needs no way in from Python or from C."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)


class Dispatcher(CPUDispatcher):
    """Runs a kernel. For arguments of new types, it asks ``provide`` for the entry point."""

    def __init__(
        self,
        function: Callable[..., Any],
        options: dict[str, Any],
        provide: Callable[[Signature], Any],
    ) -> None:
        own = {"nopython": True, "nogil": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=own | options)
        self.compile = provide

    def entry_point(self, signature: Signature) -> Any:
        return self.overloads[signature].entry_point

    def translate(self, signature: Signature) -> Any:
        return self._compiler.compile(signature, None)

    def from_bytes(self, content: bytes) -> Any:
        return CompileResult._rebuild(self.targetctx, *pickle.loads(content))


def to_bytes(result: Any) -> bytes:
    if result.library.has_dynamic_globals:  # addresses, which mean nothing to another process
        raise TypeError(
            f"{result.fndesc.qualname} cannot be cached, since it reads a global pointer or a "
            "large global array. Pass that as an argument."
        )
    return serialize.dumps(result._reduce())
