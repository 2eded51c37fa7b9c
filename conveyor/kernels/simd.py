"""64 bytes of floats as one Numba value, which LLVM maps to whatever vectors the CPU has.

Numba vectorises no loop that calls `exp` or solves a system. With these lanes, a kernel is written as
for single numbers, and runs for 16 float32 or 8 float64 at once. Arithmetic mixes lanes with scalars.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

Lanes = Any
"""In an annotation: lanes, or an array of them. They exist only inside a kernel."""

_BYTES = 64


def count(dtype: np.dtype) -> int:
    return _BYTES // dtype.itemsize


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels. Its definition gets the arguments' types, and gives a signature and code."""
    return cast(Callable[..., Any], extending.intrinsic(definition))


class _Lanes(types.Type):
    def __init__(self, scalar: types.Float, count: int | None = None) -> None:
        self.scalar, self.count = scalar, count or 8 * _BYTES // scalar.bitwidth
        self.floats = ir.VectorType(
            ir.FloatType() if scalar.bitwidth == 32 else ir.DoubleType(), self.count
        )
        self.integers = ir.VectorType(ir.IntType(scalar.bitwidth), self.count)
        self.suffix = f"v{self.count}f{scalar.bitwidth}"
        super().__init__(f"Lanes({scalar}, {self.count})")

    def __reduce__(self) -> Any:
        return _Lanes, (self.scalar, self.count)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.floats)


def _among(*kinds: Any) -> _Lanes | None:
    """The lanes that an operation on lanes and numbers gives."""
    if all(isinstance(kind, _Lanes | types.Number) for kind in kinds):
        return next((kind for kind in kinds if isinstance(kind, _Lanes)), None)
    return None


def _widened(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of an operation, with each number repeated in all lanes."""
    lanes, wide = _among(*signature.args), []
    assert lanes is not None
    for value, kind in zip(values, signature.args, strict=True):
        if kind != lanes:
            number = context.cast(builder, value, kind, lanes.scalar)
            first = builder.insert_element(lanes.floats(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.count)(None))
        wide.append(value)
    return wide


def _call(builder: Any, name: str, result: Any, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), values, fastmath=fastmath
    )


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = getattr(builder, instruction)
        return emit(*_widened(context, builder, signature, values), flags=("contract",))

    type_callable(operation)(lambda context: lambda left, right: _among(left, right))
    for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(operation, *pair)(lower)


for _instruction, _operations in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}.items():
    for _operation in _operations:
        _define(_operation, _instruction)


def _lanewise(emit: Callable[..., Any], *kinds: Any, reduces: bool = False) -> Any:
    """The signature and the code of an intrinsic. `emit` gets a builder, the lanes and the arguments."""
    if (lanes := _among(*kinds)) is None:
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, lanes, *_widened(context, builder, signature, values))

    return (lanes.scalar if reduces else lanes)(*kinds), lower


@intrinsic
def splat(_: Any, like: Any, number: Any) -> Any:
    """`number` in all the lanes that an array of lanes has."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widened(context, builder, like.dtype(like.dtype, number), [None, values[1]])[1]

    return like.dtype(like, number), lower


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _lanewise(
        lambda to, _, a, b, x, y: to.select(to.fcmp_ordered("<", a, b), x, y), a, b, then, otherwise
    )


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda to, _, a, b: to.select(to.fcmp_ordered(">", a, b), a, b), a, b)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda to, _, a, b: to.select(to.fcmp_ordered("<", a, b), a, b), a, b)


def _from_llvm(name: str) -> Any:
    def emit(to: Any, lanes: _Lanes, x: Any) -> Any:
        return _call(to, f"llvm.{name}.{lanes.suffix}", lanes.floats, x)

    return intrinsic(lambda _, x: _lanewise(emit, x))


sqrt, rint, floor, absolute = map(_from_llvm, ("sqrt", "rint", "floor", "fabs"))


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum over the lanes."""

    def emit(to: Any, lanes: _Lanes, x: Any) -> Any:
        name, scalar = f"llvm.vector.reduce.fadd.{lanes.suffix}", lanes.floats.element
        return _call(to, name, scalar, scalar(0), x, fastmath=("reassoc", "nsz"))

    return _lanewise(emit, x, reduces=True)


@intrinsic
def first_lane(_: Any, x: Any) -> Any:
    return _lanewise(lambda to, _, x: to.extract_element(x, ir.IntType(32)(0)), x, reduces=True)


@intrinsic
def top(_: Any, x: Any) -> Any:
    """The greatest of the lanes, none of which is NaN."""

    def emit(to: Any, lanes: _Lanes, x: Any) -> Any:
        return _call(
            to, f"llvm.vector.reduce.fmax.{lanes.suffix}", lanes.floats.element, x, fastmath=("nnan",)
        )

    return _lanewise(emit, x, reduces=True)


@intrinsic
def by_precision(_: Any, x: Any, single: Any, double: Any) -> Any:
    """One of two whole numbers, by the dtype of the lanes `x`. The choice is made when compiling."""
    return types.intp(x, types.intp, types.intp), lambda c, b, s, values: values[x.scalar.bitwidth // 32]


def _bits(lanes: _Lanes) -> tuple[Any, Any, Any]:
    """The number of the mantissa's bits, the bits of 1, and those of √½."""
    dtype = np.dtype(str(lanes.scalar))
    one, root = np.array([1, 0.5**0.5], dtype).view(f"i{dtype.itemsize}").tolist()
    shift, one, root = (lanes.integers([own] * lanes.count) for own in (np.finfo(dtype).nmant, one, root))
    return shift, one, root


@intrinsic
def power_of_two(_: Any, k: Any) -> Any:
    """2ᵏ for whole k within the range of exponents."""

    def emit(to: Any, lanes: _Lanes, k: Any) -> Any:
        shift, one, _ = _bits(lanes)
        # Through 32 bits, since only AVX-512 converts to 64 in one instruction.
        whole = to.sext(to.fptosi(k, ir.VectorType(ir.IntType(32), lanes.count)), lanes.integers)
        return to.bitcast(to.add(to.shl(whole, shift), one), lanes.floats)

    return _lanewise(emit, k)


@intrinsic
def exponent(_: Any, x: Any) -> Any:
    """The whole k for which x / 2ᵏ lies between √½ and √2."""

    def emit(to: Any, lanes: _Lanes, x: Any) -> Any:
        shift, _, root = _bits(lanes)
        whole = to.ashr(to.sub(to.bitcast(x, lanes.integers), root), shift)
        return to.sitofp(to.trunc(whole, ir.VectorType(ir.IntType(32), lanes.count)), lanes.floats)

    return _lanewise(emit, x)


@intrinsic
def mantissa(_: Any, x: Any) -> Any:
    """x / 2ᵏ for that k."""

    def emit(to: Any, lanes: _Lanes, x: Any) -> Any:
        (shift, _, root), bits = _bits(lanes), to.bitcast(x, lanes.integers)
        return to.bitcast(to.sub(bits, to.shl(to.ashr(to.sub(bits, root), shift), shift)), lanes.floats)

    return _lanewise(emit, x)


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], owner: Any) -> Any:
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    populate_array(array, builder.bitcast(data, array.data.type), shape, strides, strides[-1], owner)
    return array._getvalue()


def _regrouped(source: Any, result: Any, resize: Callable[[Any, Any], Any]) -> Any:
    """The signature and the code of a view whose last axis has another element."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(source)(context, builder, values[0])
        *leading, last = cgutils.unpack_tuple(builder, array.shape)
        view = _array(
            context, builder, result, array.data, [*leading, resize(builder, last)], array.meminfo
        )
        if context.enable_nrt:
            context.nrt.incref(builder, result, view)
        return view

    return result(source), lower


def _array_of_lanes(scalar: Any, ndim: int, count: int | None = None) -> Any:
    return types.Array(_Lanes(scalar, count), ndim, "C", aligned=False)


def _grouped(numbers: Any, count: int | None) -> Any:
    if numbers.layout != "C":
        return None
    result = _array_of_lanes(numbers.dtype, numbers.ndim, count)
    return _regrouped(numbers, result, lambda to, size: to.udiv(size, size.type(result.dtype.count)))


@intrinsic
def as_lanes(_: Any, numbers: Any) -> Any:
    """A contiguous array (..., k · lanes) of numbers as one (..., k) of lanes."""
    return _grouped(numbers, None)


@intrinsic
def as_eights(_: Any, numbers: Any) -> Any:
    """Likewise with eight lanes, whatever the dtype."""
    return _grouped(numbers, 8)


@intrinsic
def as_numbers(_: Any, lanes: Any) -> Any:
    """The inverse of `as_lanes`."""
    result = types.Array(lanes.dtype.scalar, lanes.ndim, "C")
    return _regrouped(lanes, result, lambda to, size: to.mul(size, size.type(lanes.dtype.count)))


@intrinsic
def empty(_: Any, like: Any, shape: Any) -> Any:
    """A new, aligned array of the lanes that suit an array of numbers."""
    result, sizes = _array_of_lanes(like.dtype, len(shape)), types.UniTuple(types.intp, len(shape))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lengths, size = cgutils.unpack_tuple(builder, values[1]), context.get_constant(types.intp, _BYTES)
        for length in lengths:
            size = builder.mul(size, length)
        owner = context.nrt.meminfo_alloc_aligned(builder, size, _BYTES)
        return _array(context, builder, result, context.nrt.meminfo_data(builder, owner), lengths, owner)

    return result(like, sizes), lower


def _address(context: Any, builder: Any, kind: Any, numbers: Any, at: Any) -> Any:
    array, lanes = context.make_array(kind)(context, builder, numbers), _Lanes(kind.dtype)
    if context.enable_boundscheck:
        for index in (at, builder.add(at, at.type(lanes.count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [at]), lanes.floats.as_pointer())


def _first(context: Any, builder: Any, lanes: _Lanes, x: Any, number: Any) -> Any:
    _, limit = _widened(context, builder, lanes(lanes, types.intp), [x, number])
    within = builder.fcmp_ordered("<", lanes.floats(list(map(float, range(lanes.count)))), limit)
    return builder.select(within, x, lanes.floats(None))


@intrinsic
def load(_: Any, numbers: Any, at: Any, number: Any) -> Any:
    """So many numbers of a vector, from `at` on, and zeros. A full set of lanes must lie there."""
    lanes = _Lanes(numbers.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = builder.load(_address(context, builder, numbers, *values[:2]), align=1)
        return _first(context, builder, lanes, whole, values[2])

    return lanes(numbers, types.intp, types.intp), lower


@intrinsic
def add_to(_: Any, numbers: Any, at: Any, number: Any, x: Any) -> Any:
    """Add the first lanes of `x` to the numbers that `load` would read."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, numbers, *values[:2])
        terms = _first(context, builder, x, values[3], values[2])
        builder.store(builder.fadd(builder.load(address, align=1), terms), address, align=1)

    return types.void(numbers, types.intp, types.intp, x), lower


@intrinsic
def store(_: Any, numbers: Any, at: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, numbers, *values[:2]), align=1)

    return types.void(numbers, types.intp, x), lower
