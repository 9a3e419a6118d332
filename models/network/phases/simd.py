"""Numbers for WIDTH hours at once, as types on which compiled code does arithmetic as it would on scalars.

A sparse solve visits its rows in an order that only the data knows, so the compiler cannot vectorise it. These
types are LLVM's own vectors, which it maps onto whatever registers the processor has. They take the operators, `abs`,
`min`, `max`, `complex`, `math.sqrt`, `.real` and `.imag`, and the functions below.
"""

import math
import operator
from collections.abc import Callable
from inspect import signature
from itertools import product, zip_longest
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

WIDTH = 16  # hours

Batch = Any  # a real or a complex number for each hour of a tile; a comparison gives a mask
Tile = Any  # an array of them: (row, WIDTH) if real, and (row, 2, WIDTH) if complex
Parts = list[Any]  # one LLVM vector for a real operand, and two for a complex one

inlined: Any = extending.register_jitable(forceinline=True, error_model="numpy")

_VECTOR, _FUSED = ir.VectorType(ir.DoubleType(), WIDTH), ("contract",)


def tiles(*shape: int, zeroed: bool = True) -> Tile:
    """Return an array of shape (*shape, WIDTH) that starts on a cache line."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + 8) if zeroed else np.empty(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(*shape, WIDTH)


def by_tile(values: np.ndarray) -> Tile:
    """Copy an array from (..., hour) to (tile, ..., hour within the tile). The last hour fills the last tile."""
    count = -(-values.shape[-1] // WIDTH)
    filled = values.take(np.arange(count * WIDTH), axis=-1, mode="clip")
    return np.moveaxis(filled.reshape(*values.shape[:-1], count, WIDTH), -2, 0).copy()


def by_hour(values: Tile, hours: int | None = None) -> np.ndarray:
    """Undo `by_tile`, and keep the first so many hours."""
    return np.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], len(values) * WIDTH)[..., :hours]


class BatchType(types.Type):
    pass


class PhasorsType(BatchType):
    pass


REALS, MASK, PHASORS = BatchType("Reals"), BatchType("Mask"), PhasorsType("Phasors")


@extending.register_model(BatchType)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BatchType) -> None:
        super().__init__(manager, kind, _VECTOR if kind == REALS else ir.VectorType(ir.IntType(1), WIDTH))


@extending.register_model(PhasorsType)
class _PhasorsModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: BatchType) -> None:
        super().__init__(manager, kind, [("real", REALS), ("imag", REALS)])


for _part in ("real", "imag"):
    extending.make_attribute_wrapper(PhasorsType, _part, _part)


def _is_complex(kind: Any) -> bool:
    return isinstance(kind, PhasorsType | types.Complex)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    """Return the vectors of an operand. A scalar is repeated for every hour."""
    parts = [builder.extract_value(value, part) for part in range(2)] if _is_complex(kind) else [value]
    if isinstance(kind, BatchType):
        return parts
    scalars = parts if _is_complex(kind) else [context.cast(builder, value, kind, types.float64)]
    first = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    vectors = [builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0)) for scalar in scalars]
    return [builder.shuffle_vector(vector, vector, first) for vector in vectors]


def _whole(builder: Any, parts: Parts) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _operation(*builtins: Any, result: Any = None) -> Callable[[Callable[..., Parts]], Any]:
    """Let compiled code call a function that emits LLVM code: as these builtins, or else by its own name.

    Its result is complex if an operand is, unless `result` gives its type.
    """

    def register(emit: Callable[..., Parts]) -> Any:
        count = len(signature(emit).parameters) - 1

        def result_type(a: Any, b: Any = None, c: Any = None) -> Any:
            kinds = [kind for kind in (a, b, c) if kind is not None]
            is_ours = len(kinds) == count and (not builtins or any(isinstance(kind, BatchType) for kind in kinds))
            return (result or (PHASORS if any(map(_is_complex, kinds)) else REALS)) if is_ours else None

        def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
            operands = (_parts(context, builder, *pair) for pair in zip(call.args, values, strict=True))
            return _whole(builder, emit(builder, *operands))

        for function in builtins or (emit,):
            extending.type_callable(function)(lambda _: result_type)
            for kinds in product((BatchType, types.Number), repeat=count):
                if BatchType in kinds or not builtins:
                    extending.lower_builtin(function, *kinds)(lower)
        return emit

    return register


@_operation(operator.add, operator.iadd)
def _plus(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fadd(x, y, flags=_FUSED) for x, y in zip_longest(a, b, fillvalue=_VECTOR(None))]


@_operation(operator.sub, operator.isub)
def _minus(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fsub(x, y, flags=_FUSED) for x, y in zip_longest(a, b, fillvalue=_VECTOR(None))]


@_operation(operator.mul, operator.imul)
def _times(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=_FUSED), builder.fadd(terms[1], terms[2], flags=_FUSED)]


@_operation(result=REALS)
def squared(builder: Any, value: Parts) -> Parts:
    """Return the square of the magnitude."""
    terms = [builder.fmul(part, part, flags=_FUSED) for part in value]
    return terms if len(terms) == 1 else [builder.fadd(*terms, flags=_FUSED)]


@_operation(math.sqrt)
def _root(builder: Any, value: Parts) -> Parts:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return [builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), value)]


@_operation(result=types.boolean)
def anywhere(builder: Any, mask: Parts) -> Parts:
    """Tell whether a comparison holds in any hour."""
    return [builder.icmp_unsigned("!=", builder.bitcast(*mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))]


where = _operation()(lambda builder, mask, a, b: [builder.select(*mask, x, y) for x, y in zip(a, b, strict=True)])
conj = _operation()(lambda builder, z: [z[0], builder.fneg(z[1])])
times_i = _operation()(lambda builder, z: [builder.fneg(z[1]), z[0]])
broadcast = _operation()(lambda builder, scalar: scalar)
_operation(complex, result=PHASORS)(lambda builder, real, imaginary: real + imaginary)
_operation(operator.neg)(lambda builder, value: [builder.fneg(part) for part in value])
_operation(operator.truediv)(lambda builder, value, divisor: [builder.fdiv(part, *divisor) for part in value])
_operation(operator.gt, result=MASK)(lambda builder, a, b: [builder.fcmp_ordered(">", *a, *b)])
_operation(operator.le, result=MASK)(lambda builder, a, b: [builder.fcmp_ordered("<=", *a, *b)])
_operation(operator.or_, result=MASK)(lambda builder, a, b: [builder.or_(*a, *b)])
_operation(abs, result=REALS)(lambda builder, value: _root(builder, squared(builder, value)))
_operation(max)(lambda builder, a, b: [builder.select(builder.fcmp_ordered(">", *b, *a), *b, *a)])
_operation(min)(lambda builder, a, b: [builder.select(builder.fcmp_ordered("<", *b, *a), *b, *a)])


def _places(context: Any, builder: Any, call: Any, values: Any) -> list[Any]:
    """Return the addresses of the vectors in one row of a tile."""
    data = builder.bitcast(context.make_array(call.args[0])(context, builder, values[0]).data, _VECTOR.as_pointer())
    row, count = context.cast(builder, values[1], call.args[1], types.intp), call.args[0].ndim - 1
    return [builder.gep(data, [builder.add(builder.mul(row, row.type(count)), row.type(k))]) for k in range(count)]


@extending.intrinsic
def get(_: Any, tile: Any, row: Any) -> Any:
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        places = _places(context, builder, call, values)
        return _whole(builder, [builder.load(place, align=8, typ=_VECTOR) for place in places])

    return ((REALS, PHASORS)[tile.ndim - 2](tile, row), lower) if tile.layout == "C" else None


@extending.intrinsic
def put(_: Any, tile: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        parts = _parts(context, builder, value, values[2])
        for place, part in zip(_places(context, builder, call, values), parts, strict=True):
            builder.store(part, place, align=8)

    return (types.void(tile, row, value), lower) if tile.layout == "C" else None


@inlined
def add(tile: Tile, row: int, value: Batch) -> None:
    put(tile, row, get(tile, row) + value)
