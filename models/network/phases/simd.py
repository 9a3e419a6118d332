"""Numbers for WIDTH hours at once, as types that compiled code adds and multiplies like scalars.

A sparse solve visits its rows in an order that only the data knows, so the compiler cannot vectorise it. These
types are LLVM's own vectors, which it maps onto whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable

WIDTH = 16  # hours

Batch = Any  # a real or a complex number for each hour of a tile; a comparison gives a mask
Tile = Any  # an array of them: (row, WIDTH) if real, and (row, 2, WIDTH) if complex

inlined: Any = register_jitable(forceinline=True, error_model="numpy")

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LAYOUTS = {"Reals": _VECTOR, "Phasors": ir.ArrayType(_VECTOR, 2), "Mask": ir.VectorType(ir.IntType(1), WIDTH)}
_FUSED = ("contract",)


class BatchType(types.Type):
    pass


@register_model(BatchType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BatchType) -> None:
        super().__init__(manager, kind, _LAYOUTS[kind.name])


REALS, PHASORS, MASK = map(BatchType, _LAYOUTS)


def tiles(*shape: int, zeroed: bool = True) -> Tile:
    """Return an array of shape (*shape, WIDTH) that starts on a cache line."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + 8) if zeroed else np.empty(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(*shape, WIDTH)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Return one LLVM vector for a real operand, and two for a complex one."""
    if kind in (REALS, MASK):
        return [value]
    if kind == PHASORS:
        return [builder.extract_value(value, part) for part in range(2)]
    if isinstance(kind, types.Complex):
        scalars = [builder.extract_value(value, part) for part in range(2)]
    else:
        scalars = [context.cast(builder, value, kind, types.float64)]
    first = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    vectors = [builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0)) for scalar in scalars]
    return [builder.shuffle_vector(vector, vector, first) for vector in vectors]


def _whole(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _lowered(emit: Callable[..., list[Any]]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_parts(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        return _whole(builder, emit(builder, *operands))

    return lower


def _wider(*kinds: Any) -> BatchType:
    return PHASORS if any(kind == PHASORS or isinstance(kind, types.Complex) for kind in kinds) else REALS


def _define(functions: tuple[Any, ...], emit: Callable[..., list[Any]], result: BatchType | None = None) -> None:
    def typer(a: Any, b: Any) -> BatchType | None:
        return (result or _wider(a, b)) if isinstance(a, BatchType) or isinstance(b, BatchType) else None

    for function in functions:
        type_callable(function)(lambda _: typer)
        for pair in product((BatchType, types.Number), repeat=2):
            if BatchType in pair:
                lower_builtin(function, *pair)(_lowered(emit))


def _termwise(name: str) -> Callable[..., list[Any]]:
    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        pairs = zip([*a, _VECTOR(None)], [*b, _VECTOR(None)], strict=False)
        return [getattr(builder, name)(x, y, flags=_FUSED) for x, y in pairs][: max(len(a), len(b))]

    return emit


def _times(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=_FUSED), builder.fadd(terms[1], terms[2], flags=_FUSED)]


def _over(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


def _compared(sign: str) -> Callable[..., list[Any]]:
    return lambda builder, a, b: [builder.fcmp_ordered(sign, *a, *b)]


_define((operator.add, operator.iadd), _termwise("fadd"))
_define((operator.sub, operator.isub), _termwise("fsub"))
_define((operator.mul, operator.imul), _times)
_define((operator.truediv,), _over)
_define((operator.gt,), _compared(">"), MASK)
_define((operator.le,), _compared("<="), MASK)
_define((operator.or_,), lambda builder, a, b: [builder.or_(*a, *b)], MASK)


def _places(context: Any, builder: Any, kind: Any, array: Any, row: Any, row_kind: Any) -> list[Any]:
    data = builder.bitcast(context.make_array(kind)(context, builder, array).data, _VECTOR.as_pointer())
    row, count = context.cast(builder, row, row_kind, types.intp), kind.ndim - 1
    return [builder.gep(data, [builder.add(builder.mul(row, row.type(count)), row.type(k))]) for k in range(count)]


@intrinsic
def get(_: Any, tile: Any, row: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = _places(context, builder, tile, values[0], values[1], row)
        return _whole(builder, [builder.load(place, align=8, typ=_VECTOR) for place in places])

    return ((REALS, PHASORS)[tile.ndim - 2](tile, row), lower) if tile.layout == "C" else None


@intrinsic
def put(_: Any, tile: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = _places(context, builder, tile, values[0], values[1], row)
        for place, part in zip(places, [*_parts(context, builder, value, values[2]), _VECTOR(None)], strict=False):
            builder.store(part, place, align=8)

    return (types.void(tile, row, value), lower) if tile.layout == "C" else None


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Repeat one number for every hour of a batch."""
    return _wider(value)(value), _lowered(lambda _, parts: parts)


@intrinsic
def phasors(_: Any, real: Any, imaginary: Any) -> Any:
    return PHASORS(real, imaginary), _lowered(lambda _, a, b: a + b)


@intrinsic
def re(_: Any, value: Any) -> Any:
    return REALS(value), _lowered(lambda _, parts: parts[:1])


@intrinsic
def im(_: Any, value: Any) -> Any:
    return REALS(value), _lowered(lambda _, parts: parts[1:])


@intrinsic
def conj(_: Any, value: Any) -> Any:
    return PHASORS(value), _lowered(lambda builder, parts: [parts[0], builder.fneg(parts[1])])


@intrinsic
def turned(_: Any, value: Any) -> Any:
    """Multiply by the imaginary unit."""
    return PHASORS(value), _lowered(lambda builder, parts: [builder.fneg(parts[1]), parts[0]])


@intrinsic
def squared(_: Any, value: Any) -> Any:
    """Return the square of the magnitude."""

    def emit(builder: Any, parts: list[Any]) -> list[Any]:
        terms = [builder.fmul(part, part, flags=_FUSED) for part in parts]
        return terms if len(terms) == 1 else [builder.fadd(*terms, flags=_FUSED)]

    return REALS(value), _lowered(emit)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def emit(builder: Any, parts: list[Any]) -> list[Any]:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return [builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), parts)]

    return REALS(value), _lowered(emit)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    def emit(builder: Any, chosen: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
        return [builder.select(chosen[0], x, y) for x, y in zip(a, b, strict=True)]

    return _wider(yes, no)(mask, yes, no), _lowered(emit)


@intrinsic
def anywhere(_: Any, mask: Any) -> Any:
    def emit(builder: Any, parts: list[Any]) -> list[Any]:
        bits = ir.IntType(WIDTH)
        return [builder.icmp_unsigned("!=", builder.bitcast(parts[0], bits), bits(0))]

    return types.boolean(mask), _lowered(emit)


@inlined
def larger(a: Batch, b: Batch) -> Batch:
    return where(b > a, b, a)


@inlined
def smaller(a: Batch, b: Batch) -> Batch:
    return where(a > b, b, a)


@inlined
def add(tile: Tile, row: int, value: Batch) -> None:
    put(tile, row, get(tile, row) + value)
