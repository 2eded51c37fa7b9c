"""Operations on the IEEE 754 bit patterns of SIMD vectors, for the range reduction in `exp` and `log`."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from conveyor.kernels.simd_type import INT32, LanesType, intrinsic, vector_operation


class _BitConstants(NamedTuple):
    """Constants of a floating-point format, each repeated in an LLVM vector of integers."""

    mantissa_width: Any
    bits_of_one: Any
    bits_of_sqrt_half: Any


def _bit_constants(lanes: LanesType) -> _BitConstants:
    """Return the constants for the precision of these lanes."""
    dtype = np.dtype(str(lanes.scalar))
    one, sqrt_half = np.array([1, 0.5**0.5], dtype).view(f"i{dtype.itemsize}").tolist()
    return _BitConstants(
        mantissa_width=lanes.integers([np.finfo(dtype).nmant] * lanes.count),
        bits_of_one=lanes.integers([one] * lanes.count),
        bits_of_sqrt_half=lanes.integers([sqrt_half] * lanes.count),
    )


def _integer_exponent(builder: Any, bits: Any, constants: _BitConstants) -> Any:
    """Generate the result of `exponent` as integers, from the bits of x."""
    return builder.ashr(builder.sub(bits, constants.bits_of_sqrt_half), constants.mantissa_width)


@intrinsic
def power_of_two(_: Any, k: Any) -> Any:
    """Return 2ᵏ, for a whole number k within the range of the format's exponents."""

    def emit(builder: Any, lanes: LanesType, k: Any) -> Any:
        constants = _bit_constants(lanes)
        # Convert through 32 bits, since only AVX-512 converts to 64 bits in one instruction.
        narrow = builder.fptosi(k, ir.VectorType(INT32, lanes.count))
        exponent_bits = builder.shl(builder.sext(narrow, lanes.integers), constants.mantissa_width)
        return builder.bitcast(builder.add(exponent_bits, constants.bits_of_one), lanes.floats)

    return vector_operation(emit, k)


@intrinsic
def exponent(_: Any, x: Any) -> Any:
    """Return the whole number k for which x / 2ᵏ lies between √½ and √2."""

    def emit(builder: Any, lanes: LanesType, x: Any) -> Any:
        bits = builder.bitcast(x, lanes.integers)
        k = _integer_exponent(builder, bits, _bit_constants(lanes))
        narrow = builder.trunc(k, ir.VectorType(INT32, lanes.count))
        return builder.sitofp(narrow, lanes.floats)

    return vector_operation(emit, x)


@intrinsic
def mantissa(_: Any, x: Any) -> Any:
    """Return x / 2ᵏ, where k is `exponent(x)`."""

    def emit(builder: Any, lanes: LanesType, x: Any) -> Any:
        constants = _bit_constants(lanes)
        bits = builder.bitcast(x, lanes.integers)
        k = _integer_exponent(builder, bits, constants)
        exponent_bits = builder.shl(k, constants.mantissa_width)
        return builder.bitcast(builder.sub(bits, exponent_bits), lanes.floats)

    return vector_operation(emit, x)


@intrinsic
def bit_at(_: Any, bits: Any, positions: Any) -> Any:
    """Return 1 in the lanes whose position names a set bit of a 32-bit integer, and 0 in the others."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(INT32, positions.count)

        def repeated(word: Any) -> Any:
            vector = builder.insert_element(words(None), word, INT32(0))
            return builder.shuffle_vector(vector, vector, words(None))

        shifts = builder.fptosi(args[1], words)
        shifted = builder.lshr(repeated(args[0]), shifts)
        in_range = builder.icmp_unsigned("<", shifts, repeated(INT32(32)))
        bit = builder.and_(builder.select(in_range, shifted, words(None)), repeated(INT32(1)))
        return builder.sitofp(bit, positions.floats)

    return positions(types.int32, positions), codegen
