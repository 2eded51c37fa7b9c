"""The Numba type of a SIMD vector, its arithmetic operators, and helpers that generate LLVM code for it.

Kernels do not import this module. They use the functions that `simd.py` and `float_bits.py` build on it.
"""

import operator
import os
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable


def _cpu_features() -> list[str]:
    try:
        features = os.environ.get("NUMBA_CPU_FEATURES") or binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return []
    return features.split(",")


_FEATURES = _cpu_features()

VECTOR_BYTES = 32 if "+avx" in _FEATURES and "+avx512f" not in _FEATURES else 64
"""Half of AVX-512's width on a CPU with AVX but without it, whose 16 registers would spill."""

TILE_BYTES = 128 if "+avx512f" in _FEATURES else 64
"""The longest vector of which six sums fit into the registers, beside their factors."""

INT32 = ir.IntType(32)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define a function that only kernels can call. This is Numba's decorator, annotated for mypy.

    `definition` runs at compile time. It receives a typing context and the *types* of the arguments, and
    returns a signature and a function that generates the code, or None to reject these types.
    """
    return cast(Callable[..., Any], extending.intrinsic(definition))


class LanesType(types.Type):
    """The Numba type of a vector of floats.

    Attributes:
        scalar: the Numba type of one lane.
        count: the number of lanes. By default they fill `VECTOR_BYTES`.
        floats: the LLVM type of the vector.
        integers: the LLVM type of a vector of integers of the same width.
        suffix: the vector's part in the names of LLVM intrinsics, such as "v16f32".
    """

    def __init__(self, scalar: types.Float, count: int | None = None) -> None:
        if count is None:
            count = 8 * VECTOR_BYTES // scalar.bitwidth
        element = ir.FloatType() if scalar.bitwidth == 32 else ir.DoubleType()
        self.scalar = scalar
        self.count = count
        self.floats = ir.VectorType(element, count)
        self.integers = ir.VectorType(ir.IntType(scalar.bitwidth), count)
        self.suffix = f"v{count}f{scalar.bitwidth}"
        super().__init__(f"Lanes({scalar}, {count})")

    def __reduce__(self) -> Any:
        return LanesType, (self.scalar, self.count)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """The data model that makes Numba store a `LanesType` as an LLVM vector."""

    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, lanes.floats)


def _result_type(*operand_types: Any) -> LanesType | None:
    """Return the first vector type among operands that are all vectors or scalars, and otherwise None."""
    if not all(isinstance(operand, LanesType | types.Number) for operand in operand_types):
        return None
    return next((operand for operand in operand_types if isinstance(operand, LanesType)), None)


def broadcast(context: Any, builder: Any, value: Any, value_type: Any, lanes: LanesType) -> Any:
    """Generate code that repeats a scalar in every lane. A vector is returned as it is."""
    if value_type == lanes:
        return value
    scalar = context.cast(builder, value, value_type, lanes.scalar)
    in_first_lane = builder.insert_element(lanes.floats(None), scalar, INT32(0))
    zero_indices = ir.VectorType(INT32, lanes.count)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, zero_indices)


def _broadcast_arguments(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Generate code that turns all the arguments of a call into vectors."""
    lanes = _result_type(*signature.args)
    assert lanes is not None
    return [
        broadcast(context, builder, value, value_type, lanes)
        for value, value_type in zip(args, signature.args, strict=True)
    ]


def call_llvm(builder: Any, name: str, return_type: Any, *args: Any, fastmath: tuple[str, ...] = ()) -> Any:
    """Generate a call to the LLVM intrinsic with this name."""
    function_type = ir.FunctionType(return_type, [value.type for value in args])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, args, fastmath=fastmath)


def vector_operation(emit: Callable[..., Any], *operand_types: Any, returns_scalar: bool = False) -> Any:
    """Return the signature and the code generator of an intrinsic whose operands are vectors or scalars.

    Args:
        emit: generates the result from the IR builder, the `LanesType`, and the operands as vectors.
    """
    lanes = _result_type(*operand_types)
    if lanes is None:
        return None

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, lanes, *_broadcast_arguments(context, builder, signature, args))

    return_type = lanes.scalar if returns_scalar else lanes
    return return_type(*operand_types), codegen


def array_of_lanes(scalar: Any, ndim: int, count: int | None = None) -> Any:
    """Return the Numba type of a contiguous array of vectors, which need not be aligned."""
    return types.Array(LanesType(scalar, count), ndim, "C", aligned=False)


def build_array(
    context: Any, builder: Any, array_type: Any, data: Any, shape: list[Any], meminfo: Any
) -> Any:
    """Generate a C-contiguous array at the address `data`, whose memory `meminfo` owns."""
    # The name is private, and this module must be importable without it.
    from numba.np.arrayobj import populate_array

    item_bytes = context.get_abi_sizeof(context.get_data_type(array_type.dtype))
    itemsize = context.get_constant(types.intp, item_bytes)
    strides = [itemsize]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(array_type)(context, builder)
    pointer = builder.bitcast(data, array.data.type)
    populate_array(array, data=pointer, shape=shape, strides=strides, itemsize=itemsize, meminfo=meminfo)
    return array._getvalue()


def _register_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Make a binary Python operator work on two vectors, or on a vector and a scalar."""

    def make_typer(context: Any) -> Callable[[Any, Any], LanesType | None]:
        return lambda left, right: _result_type(left, right)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = _broadcast_arguments(context, builder, signature, args)
        # "contract" lets LLVM fuse a multiplication and an addition into one instruction.
        return getattr(builder, instruction)(left, right, flags=("contract",))

    type_callable(operation)(make_typer)
    lower_builtin(operation, LanesType, LanesType)(codegen)
    lower_builtin(operation, LanesType, types.Number)(codegen)
    lower_builtin(operation, types.Number, LanesType)(codegen)


_register_operator(operator.add, "fadd")
_register_operator(operator.iadd, "fadd")
_register_operator(operator.sub, "fsub")
_register_operator(operator.isub, "fsub")
_register_operator(operator.mul, "fmul")
_register_operator(operator.imul, "fmul")
_register_operator(operator.truediv, "fdiv")
_register_operator(operator.itruediv, "fdiv")
