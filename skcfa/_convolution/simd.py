"""Explicit SIMD vectors for the Numba kernels.

LLVM's vectoriser will not hold a tile of sums in registers across a loop, and that is what a
fast matrix product needs. These intrinsics emit portable LLVM vectors, which become AVX-512,
AVX2 or NEON. They address C-contiguous arrays by flat offset and check no bounds.

Numba's cache does not notice edits to this file: delete ``__pycache__`` after making one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

from skcfa._typing import Array

#: Filters, or matrix columns, that are worked on side by side.
LANES = 16
#: Pixels of a filter's row that synthesis adds at once.
SPAN = 8
#: Vectors of sums kept in registers: as many as fit, and enough to hide the latency of an FMA.
TILE = 12 if binding.get_host_cpu_features().get("avx512f", False) else 6

_INT32 = ir.IntType(32)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` at its first call, without the GIL, and cache it where possible."""
    try:
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # Neither the package nor the user's cache directory is writable.
        return numba.njit(function, nogil=True, error_model="numpy")


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two lines."""
    n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


def _address(builder: Any, data: Any, offset: Any, vector_type: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector_type.as_pointer())


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, lanes), None))


def _loader(lanes: int) -> Any:
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = _data(context, builder, array, args[0])
            vector_type = context.get_value_type(signature.return_type)
            return builder.load(_address(builder, data, args[1], vector_type), align=1)

        return _Vector(array.dtype, lanes)(array, types.intp), emit

    return intrinsic(load)


load = _loader(LANES)
load_span = _loader(SPAN)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write ``vector`` into ``array`` at a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, array, args[0])
        builder.store(args[2], _address(builder, data, args[1], args[2].type), align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), emit


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """Read one number at a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.gep(_data(context, builder, array, args[0]), [args[1]]))

    return array.dtype(array, types.intp), emit


def _elementwise(operation: Callable[..., Any]) -> Any:
    """Make an intrinsic of two operands, of which one may be a scalar."""

    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, _Vector) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = [
                value
                if kind == vector
                else _splat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)
                for value, kind in zip(args, signature.args, strict=True)
            ]
            return operation(builder, *operands)

        return vector(left, right), emit

    return intrinsic(apply)


def _overload(symbol: Any, instruction: str) -> None:
    apply = _elementwise(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))

    @overload(symbol)
    def implement(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
        if isinstance(left, _Vector) or isinstance(right, _Vector):
            return lambda left, right: apply(left, right)
        return None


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
def nonzero_lanes(_: Any, vector: Any) -> Any:
    """Return an integer with a bit set for each lane that is not zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.fcmp_unordered("!=", args[0], args[0].type(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the index of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(
        args[0], cgutils.true_bit
    )


@intrinsic
def tile_product(
    _: Any, out: Any, source: Any, start: Any, taps: Any, weights: Any, first: Any, last: Any
) -> Any:
    """Set ``out[r] = Σ source[start + taps[t] + r] · weights[t]`` over ``first ≤ t < last``.

    ``out`` is ``(TILE, LANES)`` and ``weights`` is ``(n_taps, LANES)``. With ``taps`` the offsets
    of a patch's pixels, this multiplies ``TILE`` patches by ``LANES`` filters, and copies none.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out_data, source_data, tap_data, weight_data = (
            _data(context, builder, signature.args[i], args[i]) for i in (0, 1, 3, 4)
        )
        index = args[2].type
        vector_type = ir.VectorType(context.get_value_type(out.dtype), LANES)
        sums = [cgutils.alloca_once_value(builder, vector_type(None)) for _ in range(TILE)]
        with cgutils.for_range(builder, args[6], start=args[5]) as loop:
            row = _address(builder, weight_data, builder.mul(loop.index, index(LANES)), vector_type)
            weight = builder.load(row, align=1)
            tap = builder.load(builder.gep(tap_data, [loop.index]))
            pixels = builder.gep(source_data, [builder.add(args[2], tap)])
            for r, total in enumerate(sums):
                pixel = _splat(builder, builder.load(builder.gep(pixels, [index(r)])), LANES)
                term = builder.fmul(pixel, weight, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for r, total in enumerate(sums):
            target = _address(builder, out_data, index(r * LANES), vector_type)
            builder.store(builder.load(total), target, align=1)
        return context.get_dummy_value()

    return types.void(out, source, types.intp, taps, weights, types.intp, types.intp), emit
