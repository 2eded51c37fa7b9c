"""SIMD vectors for kernels: 32 or 64 bytes of floats as one value, which LLVM maps to the CPU's registers.

Numba does not vectorise a loop that calls `exp` or solves a linear system. With explicit vectors, a kernel
is written as if for scalars, and computes up to 16 lanes at once. The operators + - * / and
the element-wise functions accept scalars too, and repeat them in every lane.

Apart from `count`, these functions can be called only from a kernel, which omits their first parameter.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from conveyor.kernels.simd_type import (
    INT32,
    TILE_BYTES,
    VECTOR_BYTES,
    LanesType,
    array_of_lanes,
    broadcast,
    build_array,
    call_llvm,
    intrinsic,
    vector_operation,
)

Lanes = Any
"""The annotation of a vector, or of an array of vectors. Both exist only inside a kernel."""


def count(dtype: np.dtype) -> int:
    """Return the number of lanes in a vector of this dtype."""
    return VECTOR_BYTES // dtype.itemsize


@intrinsic
def splat(_: Any, like: Any, number: Any) -> Any:
    """Return a vector with `number` in every lane, of the same type as those in the array `like`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(context, builder, args[1], number, like.dtype)

    return like.dtype(like, number), codegen


@intrinsic
def by_precision(_: Any, x: Any, for_float32: Any, for_float64: Any) -> Any:
    """Choose one of two integers at compile time, by the precision of the vector `x`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[1] if x.scalar.bitwidth == 32 else args[2]

    return types.intp(x, types.intp, types.intp), codegen


# Element-wise functions


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a < b, and `otherwise` in the rest."""

    def emit(builder: Any, lanes: LanesType, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return vector_operation(emit, a, b, then, otherwise)


@intrinsic
def if_equal(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a = b, and `otherwise` in the rest."""

    def emit(builder: Any, lanes: LanesType, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", a, b), then, otherwise)

    return vector_operation(emit, a, b, then, otherwise)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Return the larger value in each lane, or b if either is NaN."""

    def emit(builder: Any, lanes: LanesType, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return vector_operation(emit, a, b)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Return the smaller value in each lane, or b if either is NaN."""

    def emit(builder: Any, lanes: LanesType, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), a, b)

    return vector_operation(emit, a, b)


def _wrap_llvm_function(name: str) -> Any:
    """Make one of LLVM's element-wise functions of one vector callable from kernels."""

    def emit(builder: Any, lanes: LanesType, x: Any) -> Any:
        return call_llvm(builder, f"llvm.{name}.{lanes.suffix}", lanes.floats, x)

    return intrinsic(lambda _, x: vector_operation(emit, x))


sqrt = _wrap_llvm_function("sqrt")
rint = _wrap_llvm_function("rint")
floor = _wrap_llvm_function("floor")
absolute = _wrap_llvm_function("fabs")


# Reductions to a scalar


@intrinsic
def total(_: Any, x: Any) -> Any:
    """Return the sum of the lanes, in an order that LLVM chooses."""

    def emit(builder: Any, lanes: LanesType, x: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.{lanes.suffix}"
        scalar = lanes.floats.element
        return call_llvm(builder, name, scalar, scalar(0), x, fastmath=("reassoc", "nsz"))

    return vector_operation(emit, x, returns_scalar=True)


@intrinsic
def first_lane(_: Any, x: Any) -> Any:
    """Return lane 0 as a scalar."""

    def emit(builder: Any, lanes: LanesType, x: Any) -> Any:
        return builder.extract_element(x, INT32(0))

    return vector_operation(emit, x, returns_scalar=True)


@intrinsic
def max_lane(_: Any, x: Any) -> Any:
    """Return the largest of the lanes. None of them may be NaN."""

    def emit(builder: Any, lanes: LanesType, x: Any) -> Any:
        name = f"llvm.vector.reduce.fmax.{lanes.suffix}"
        return call_llvm(builder, name, lanes.floats.element, x, fastmath=("nnan",))

    return vector_operation(emit, x, returns_scalar=True)


# Arrays of vectors


def _allocator(vector_bytes: int) -> Any:
    """Make a function that allocates arrays of vectors of this size."""

    def allocate(_: Any, like: Any, shape: Any) -> Any:
        array_type = array_of_lanes(like.dtype, len(shape), 8 * vector_bytes // like.dtype.bitwidth)
        shape_type = types.UniTuple(types.intp, len(shape))

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            lengths = cgutils.unpack_tuple(builder, args[1])
            n_bytes = context.get_constant(types.intp, vector_bytes)
            for length in lengths:
                n_bytes = builder.mul(n_bytes, length)
            meminfo = context.nrt.meminfo_alloc_aligned(builder, n_bytes, vector_bytes)
            data = context.nrt.meminfo_data(builder, meminfo)
            return build_array(context, builder, array_type, data, lengths, meminfo)

        return array_type(like, shape_type), codegen

    return intrinsic(allocate)


empty = _allocator(VECTOR_BYTES)
"""`empty(like, shape)` is an aligned, uninitialised array of vectors, in the dtype of the array `like`."""

empty_long = _allocator(4 * VECTOR_BYTES)
"""Like `empty`, with vectors of four registers. They keep a CPU busy in a long chain of steps."""

empty_tile = _allocator(TILE_BYTES)
"""Like `empty`, with vectors of the length that suits a matrix product."""


def _view(source_type: Any, view_type: Any, resize_last_axis: Callable[[Any, Any], Any]) -> Any:
    """Return the signature and the code generator of a view of an array with another element type.

    Args:
        resize_last_axis: generates the view's last length from the IR builder and the source's last length.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(source_type)(context, builder, args[0])
        *leading, last = cgutils.unpack_tuple(builder, source.shape)
        shape = [*leading, resize_last_axis(builder, last)]
        view = build_array(context, builder, view_type, source.data, shape, source.meminfo)
        if context.enable_nrt:
            context.nrt.incref(builder, view_type, view)
        return view

    return view_type(source_type), codegen


def _view_as_vectors(numbers: Any, n_lanes: int | None) -> Any:
    """Return the signature and the code generator of a view of a contiguous array as vectors."""
    if numbers.layout != "C":
        return None
    view_type = array_of_lanes(numbers.dtype, numbers.ndim, n_lanes)

    def count_vectors(builder: Any, length: Any) -> Any:
        return builder.udiv(length, length.type(view_type.dtype.count))

    return _view(numbers, view_type, count_vectors)


@intrinsic
def as_lanes(_: Any, numbers: Any) -> Any:
    """View a contiguous array (..., k · lanes) of scalars as an array (..., k) of vectors."""
    return _view_as_vectors(numbers, n_lanes=None)


@intrinsic
def as_eight_lanes(_: Any, numbers: Any) -> Any:
    """View a contiguous array (..., 8k) of scalars as an array (..., k) of vectors with eight lanes."""
    return _view_as_vectors(numbers, n_lanes=8)


@intrinsic
def as_numbers(_: Any, vectors: Any) -> Any:
    """View an array (..., k) of vectors as an array (..., k · lanes) of scalars."""
    view_type = types.Array(vectors.dtype.scalar, vectors.ndim, "C")

    def count_scalars(builder: Any, length: Any) -> Any:
        return builder.mul(length, length.type(vectors.dtype.count))

    return _view(vectors, view_type, count_scalars)


# Unaligned access to a 1-D array of scalars. Each function touches a whole vector at `start`, even if it
# uses only some lanes, so the array must be padded at its end.


def _vector_pointer(context: Any, builder: Any, array_type: Any, numbers: Any, start: Any) -> Any:
    """Generate a pointer to the vector that begins at `numbers[start]`."""
    array = context.make_array(array_type)(context, builder, numbers)
    lanes = LanesType(array_type.dtype)
    if context.enable_boundscheck:
        last = builder.add(start, start.type(lanes.count - 1))
        cgutils.do_boundscheck(context, builder, start, array.nitems)
        cgutils.do_boundscheck(context, builder, last, array.nitems)
    return builder.bitcast(builder.gep(array.data, [start]), lanes.floats.as_pointer())


def _keep_first_lanes(context: Any, builder: Any, lanes: LanesType, x: Any, n_lanes: Any) -> Any:
    """Generate a copy of `x` that is zero after its first `n_lanes` lanes."""
    limit = broadcast(context, builder, n_lanes, types.intp, lanes)
    lane_indices = lanes.floats([float(lane) for lane in range(lanes.count)])
    is_kept = builder.fcmp_ordered("<", lane_indices, limit)
    return builder.select(is_kept, x, lanes.floats(None))


@intrinsic
def load(_: Any, numbers: Any, start: Any, n_lanes: Any) -> Any:
    """Return `numbers[start : start + n_lanes]` as a vector, with zero in the remaining lanes."""
    lanes = LanesType(numbers.dtype)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, index, n_kept = args
        pointer = _vector_pointer(context, builder, numbers, array, index)
        return _keep_first_lanes(context, builder, lanes, builder.load(pointer, align=1), n_kept)

    return lanes(numbers, types.intp, types.intp), codegen


@intrinsic
def add_to(_: Any, numbers: Any, start: Any, n_lanes: Any, x: Any) -> Any:
    """Add the first `n_lanes` lanes of `x` to `numbers[start : start + n_lanes]`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, index, n_kept, vector = args
        pointer = _vector_pointer(context, builder, numbers, array, index)
        terms = _keep_first_lanes(context, builder, x, vector, n_kept)
        sums = builder.fadd(builder.load(pointer, align=1), terms)
        builder.store(sums, pointer, align=1)

    return types.void(numbers, types.intp, types.intp, x), codegen


@intrinsic
def store(_: Any, numbers: Any, start: Any, x: Any) -> Any:
    """Write all the lanes of `x` to `numbers`, beginning at `start`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, index, vector = args
        builder.store(vector, _vector_pointer(context, builder, numbers, array, index), align=1)

    return types.void(numbers, types.intp, x), codegen
