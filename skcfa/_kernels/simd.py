"""Explicit SIMD vectors for the Numba kernels.

LLVM's vectoriser will not hold a tile of sums in registers across a loop, and that is what a
fast matrix product needs. These intrinsics emit portable LLVM vectors, which become AVX-512,
AVX2 or NEON. They address C-contiguous arrays by flat offset and check no bounds.

Numba takes long to compile slicing, allocation and arrays as arguments. So the kernels are handed
their scratch memory, and pass only pointers and integers to their helpers.
"""

import ctypes
import hashlib
import inspect
import math
import operator
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from skcfa._runtime.types import Array

#: Filters, or matrix columns, that are worked on side by side.
LANES = 16
#: Pixels of a filter's row that synthesis adds at once.
SPAN = 8


#: What is laid out for one processor may be sent to another, so it allows for this ``TILE``.
WIDEST_TILE = 12


def _has_avx512() -> bool:
    """Tell whether the processor that Numba compiles for, which need not be this one, has it."""
    if numba.config.CPU_FEATURES is not None:
        return "+avx512f" in numba.config.CPU_FEATURES
    return bool(binding.get_host_cpu_features().get("avx512f", False))


#: Vectors of sums kept in registers: as many as fit, and enough to hide the latency of an FMA.
TILE = WIDEST_TILE if _has_avx512() else 6

#: What ``pointer`` returns. It is indexed as a flat array is.
Pointer: TypeAlias = Array
_Typed = tuple[Signature, Callable[..., ir.Value]]  # A signature, and what emits its code.
_INT32 = ir.IntType(32)


def _edition() -> str:
    try:
        source = inspect.getsource(sys.modules[__name__])
    except (OSError, TypeError):  # A frozen application has none, and is replaced as a whole.
        source = ""
    return hashlib.sha256(f"{TILE}{source}".encode()).hexdigest()


_EDITION = _edition()


def _refuse_to_interpret(*_: object) -> None:
    raise RuntimeError(
        "skcfa's kernels are written in SIMD instructions, and cannot run with "
        "NUMBA_DISABLE_JIT set. Unset that environment variable."
    )


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` at its first call, without the GIL, and cache it where possible."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    # Numba's cache watches only a function's own file, and names its entries after the function.
    # Code that was built from another edition of this file would overrun today's arrays.
    function.__qualname__ += f"_{_EDITION[:10]}"
    compiler = partial(numba.njit, function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return compiler(cache=True)
    except RuntimeError:  # Neither the package nor the user's cache directory is writable.
        return compiler()


def helper(function: Callable[..., Any]) -> Any:
    """Make ``function`` a part of the kernels that call it. Python cannot call it."""
    # It allocates nothing, so it need not count references, which can take longer than its work.
    return numba.njit(
        function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False
    )


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike, *, clear: bool = True) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two lines."""
    n_bytes = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    raw = (np.zeros if clear else np.empty)(n_bytes + 64, np.uint8)
    return np.ndarray(
        shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64
    )


def plain(array: Array, dtype: DTypeLike) -> Array:
    """Return an array in C order and writable, as Numba would compile again for any other."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.writeable else array.copy()


class Vector(types.Type):
    """Numbers that one instruction works on."""

    def __init__(self, dtype: types.Type, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _data(
    context: BaseContext, builder: ir.IRBuilder, array_type: types.Array, array: ir.Value
) -> ir.Value:
    if isinstance(array_type, types.CPointer):
        return array
    return context.make_array(array_type)(context, builder, array).data


@intrinsic
def pointer(_: object, array: types.Type, offset: types.Type) -> _Typed:
    """Return the address at a flat offset from an array's start, or from another address."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.gep(_data(context, builder, array, args[0]), [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


def _address(
    builder: ir.IRBuilder, data: ir.Value, offset: ir.Value, vector_type: ir.VectorType
) -> ir.Value:
    return builder.bitcast(builder.gep(data, [offset]), vector_type.as_pointer())


def _splat(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, lanes), None))


def _loader(lanes: int) -> Callable[[Array, int], Vector]:
    def load(_: object, array: types.Type, offset: types.Type) -> _Typed:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            data = _data(context, builder, array, args[0])
            vector_type = context.get_value_type(signature.return_type)
            return builder.load(_address(builder, data, args[1], vector_type), align=1)

        return Vector(array.dtype, lanes)(array, types.intp), emit

    return cast(Callable[[Array, int], Vector], intrinsic(load))


load = _loader(LANES)
load_span = _loader(SPAN)


@intrinsic
def store(_: object, array: types.Type, offset: types.Type, vector: types.Type) -> _Typed:
    """Write ``vector`` into ``array`` at a flat offset."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = _data(context, builder, array, args[0])
        builder.store(args[2], _address(builder, data, args[1], args[2].type), align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), emit


def _emitter(operation: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """Return what emits an operation on two operands, of which the second may be a scalar."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = signature.return_type
        operands = [
            value
            if kind == vector
            else _splat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)
            for value, kind in zip(args, signature.args, strict=True)
        ]
        return operation(builder, *operands)

    return emit


def _elementwise(operation: Callable[..., ir.Value]) -> Callable[..., Vector]:
    def apply(_: object, left: types.Type, right: types.Type) -> _Typed:
        return left(left, right), _emitter(operation)

    return cast(Callable[..., Vector], intrinsic(apply))


def _overload(symbol: object, instruction: str) -> None:
    def result(left, right):  # type: ignore[no-untyped-def]  # Numba refuses annotations here.
        return left if isinstance(left, Vector) else None

    type_callable(symbol)(lambda _: result)
    emit = _emitter(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))
    for right in (Vector, types.Number):
        lower_builtin(symbol, Vector, right)(emit)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")

maximum = _elementwise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
minimum = _elementwise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
#: ``where_positive(x, y)`` is ``x`` in the lanes where ``y > 0`` and zero in the others.
where_positive = _elementwise(
    lambda b, x, y: b.select(b.fcmp_ordered(">", y, y.type(None)), x, x.type(None))
)


@intrinsic
def nonzero_lanes(_: object, vector: types.Type) -> _Typed:
    """Return an integer with a bit set for each lane that is not zero."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        flags = builder.fcmp_unordered("!=", args[0], args[0].type(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector), emit


@intrinsic
def lane_sum(_: object, vector: types.Type) -> _Typed:
    """Return the sum of the lanes."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        sums = args[0]
        half = vector.lanes
        while half := half // 2:
            order = [i ^ half for i in range(vector.lanes)]
            swap = ir.Constant(ir.VectorType(_INT32, vector.lanes), order)
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, swap))
        return builder.extract_element(sums, _INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def lowest_bit(_: object, bits: types.Type) -> _Typed:
    """Return the index of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(
        args[0], cgutils.true_bit
    )


def _sum_products(
    builder: ir.IRBuilder,
    sums: list[ir.Value],
    first: ir.Value,
    last: ir.Value,
    operands: Callable[[ir.Value], tuple[list[ir.Value], ir.Value]],
) -> None:
    """Emit ``sums[r] += numbers[r] · vector`` for each step's ``operands``, all in registers."""
    with cgutils.for_range(builder, last, start=first) as loop:
        numbers, row = operands(loop.index)
        vector = builder.load(row, align=1)
        for number, total in zip(numbers, sums, strict=True):
            factor = _splat(builder, builder.load(number), LANES)
            term = builder.fmul(factor, vector, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)


@intrinsic
def tile_product(
    _: object,
    out: types.Type,
    source: types.Type,
    start: types.Type,
    taps: types.Type,
    weights: types.Type,
    first: types.Type,
    last: types.Type,
) -> _Typed:
    """Set ``out[r] = Σ source[start + taps[t] + r] · weights[t]`` over ``first ≤ t < last``.

    ``out`` is ``(TILE, LANES)`` and ``weights`` is ``(n_taps, LANES)``. With ``taps`` the offsets
    of a patch's pixels, this multiplies ``TILE`` patches by ``LANES`` filters, and copies none.
    """

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        out_data, source_data, tap_data, weight_data = (
            _data(context, builder, signature.args[i], args[i]) for i in (0, 1, 3, 4)
        )
        index = args[2].type
        vector_type = ir.VectorType(context.get_value_type(out.dtype), LANES)

        def operands(t: ir.Value) -> tuple[list[ir.Value], ir.Value]:
            tap = builder.load(builder.gep(tap_data, [t]))
            pixels = builder.gep(source_data, [builder.add(args[2], tap)])
            row = _address(builder, weight_data, builder.mul(t, index(LANES)), vector_type)
            return [builder.gep(pixels, [index(r)]) for r in range(TILE)], row

        sums = [cgutils.alloca_once_value(builder, vector_type(None)) for _ in range(TILE)]
        _sum_products(builder, sums, args[5], args[6], operands)
        for r, total in enumerate(sums):
            target = _address(builder, out_data, index(r * LANES), vector_type)
            builder.store(builder.load(total), target, align=1)
        return context.get_dummy_value()

    return types.void(out, source, types.intp, taps, weights, types.intp, types.intp), emit


def _block_multiplier(add: bool) -> Callable[..., None]:
    def product(
        _: object,
        out: types.Array,
        out_at: types.Type,
        left: types.Array,
        left_at: types.Type,
        right: types.Array,
        right_at: types.Type,
        n: types.Type,
    ) -> _Typed:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            data = [_data(context, builder, signature.args[i], args[i]) for i in (0, 2, 4)]
            places = [cgutils.unpack_tuple(builder, args[i]) for i in (1, 3, 5)]
            index = args[6].type
            vector_type = ir.VectorType(context.get_value_type(out.dtype), LANES)

            def offset(which: int, *steps: ir.Value) -> ir.Value:
                total, *strides = places[which]
                for step, stride in zip(steps, strides, strict=True):
                    total = builder.add(total, builder.mul(step, stride))
                return total

            def operands(t: ir.Value) -> tuple[list[ir.Value], ir.Value]:
                numbers = [builder.gep(data[1], [offset(1, index(r), t)]) for r in range(TILE)]
                return numbers, _address(builder, data[2], offset(2, t), vector_type)

            rows = [
                _address(builder, data[0], offset(0, index(r)), vector_type) for r in range(TILE)
            ]
            starts = [builder.load(row, align=1) if add else vector_type(None) for row in rows]
            sums = [cgutils.alloca_once_value(builder, start) for start in starts]
            _sum_products(builder, sums, index(0), args[6], operands)
            for total, row in zip(sums, rows, strict=True):
                builder.store(builder.load(total), row, align=1)
            return context.get_dummy_value()

        pair = types.UniTuple(types.intp, 2)
        triple = types.UniTuple(types.intp, 3)
        return types.void(out, pair, left, triple, right, pair, types.intp), emit

    return cast(Callable[..., None], intrinsic(product))


#: ``set_product(out, (start, row), left, (start, row, column), right, (start, row), n)`` multiplies
#: a ``TILE`` by n block of ``left`` with an n by ``LANES`` block of ``right``. Each block is given
#: by its flat offset and its strides.
set_product = _block_multiplier(add=False)
#: The same, added to what ``out`` holds.
add_product = _block_multiplier(add=True)
