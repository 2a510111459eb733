"""Sixteen float32 values that kernels handle as one.

numba's vectoriser gives up on short loops, on accumulators and on ``exp``. These values map
straight to LLVM vectors, which become whatever the processor has: AVX-512, AVX2, SSE or NEON.
They support ``+ - * /`` with each other and with numbers. Nothing here checks bounds.
"""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from dmrinoise.compute.jit import helper

LANES = 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSED = ("contract",)
# To a type checker: the result takes the function's arguments without the first.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="dmrinoise.Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    return _LANES(*kinds), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), _FLOATS.as_pointer())


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The values from flat position ``index`` of a C-ordered float32 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_LANES(array, index), generate) if _is_floats(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _widen(context, builder, values[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return (types.void(array, index, lanes), generate) if _is_floats(array) else None


@intrinsic
def splat(_: Any, number: Any) -> Any:
    return _lanewise(lambda builder, value: value, number)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    symbol = f"llvm.{name}.v{LANES}f32"
    function = builder.module.globals.get(symbol) or ir.Function(builder.module, kind, symbol)
    return builder.call(function, values)


@intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    return _lanewise(lambda builder, value: _call(builder, "sqrt", value), lanes)


@intrinsic
def copysign(_: Any, size: Any, sign: Any) -> Any:
    return _lanewise(lambda builder, *values: _call(builder, "copysign", *values), size, sign)


@intrinsic
def sum_of(_: Any, lanes: Any) -> Any:
    """The sixteen values added up, always in the same order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, half = values[0], LANES // 2
        while half:
            kind = ir.VectorType(ir.IntType(32), half)
            low, high = (kind(list(range(start, start + half))) for start in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, m) for m in (low, high)))
            half //= 2
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float32(lanes), generate


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where ``left < right``, else ``otherwise``."""

    def emit(builder: Any, left: Any, right: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return _lanewise(emit, left, right, then, otherwise)


@intrinsic
def _exponent_from_low_bits(_: Any, lanes: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        shifted = builder.shl(builder.bitcast(value, _INTEGERS), _INTEGERS([23] * LANES))
        return builder.bitcast(shifted, _FLOATS)

    return _lanewise(emit, lanes)


def _type_of_result(left: Any, right: Any) -> Any:
    return _LANES if _LANES in (left, right) else None


# numba asks for this at every operator of every kernel, and working it out is slow.
vars(_type_of_result)["__signature__"] = inspect.signature(_type_of_result)


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    def emit(builder: Any, *values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=_FUSED)

    # Not with ``overload``, which would compile a function for each operator and pair of types.
    generate = _lanewise(emit)[1]
    for each in operators:
        type_callable(each)(lambda _: _type_of_result)
        for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(each, *kinds)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


@helper
def minimum(left: Any, right: Any) -> Any:
    return if_less(left, right, left, right)


@helper
def maximum(left: Any, right: Any) -> Any:
    return if_less(right, left, left, right)


@helper
def exp_negative(value: Any) -> Any:
    """exp(−value) for value ≥ 0, to 1e-5 of itself. Levels off at 1e-18, above the subnormals."""
    power = minimum(value, 41.0) * -1.4426950408889634
    rounded = power + 12583039.0  # 1.5·2²³ + 127: the biased exponent lands in the low bits
    rest = power - (rounded - 12583039.0)
    tail = 0.240247450 + rest * (0.055917860 + rest * 0.009570097)
    return (0.999999261 + rest * (0.693121815 + rest * tail)) * _exponent_from_low_bits(rounded)
