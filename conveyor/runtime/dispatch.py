"""The choice between a module's kernel and its torch form.

    a CPU, and no gradient is needed                a kernel, on `torch.get_num_threads()` threads
    a GPU, and no gradient is needed                a Triton kernel, where there is one
    compile, export, vmap, the meta device          torch, on all rows at once
    autograd, a hook, a subclass, all else          torch, in chunks

The decorators here put that choice around a method, whose body is then only its equation.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeGuard, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from conveyor.core.batch import Batch, RawRows
from conveyor.core.module import SerializableModule, check_consistent
from conveyor.kernels import availability
from conveyor.kernels.threads import in_pieces
from conveyor.runtime import chunks, gpu, prepack_cache
from conveyor.runtime.prepack_cache import to_array


class Prepacked(Protocol):
    """A module's weights in the layout that its kernel reads.

    Attributes:
        cost: about how many vector operations a row takes.
    """

    cost: int
    dtype: torch.dtype
    in_features: int


class PointKernel(Prepacked, Protocol):
    """The kernel of something that maps rows to points: a neuron, a conveyor, a blend or a predictor."""

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The points (rows, n) for a batch without a box."""


class ArrayContext(NamedTuple):
    """The context of some rows as arrays. See `RawRows` and `Context`, whose fields these are."""

    censoring: np.ndarray | None = None
    panel_features: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> "ArrayContext":
        return ArrayContext._make(None if field is None else field[rows] for field in self)


class TableKernel(Protocol):
    """The kernel of a whole model, in the user's units."""

    cost: int

    def fill(self, x: np.ndarray, context: ArrayContext, filled: np.ndarray) -> bool:
        """Write the filled rows to `filled` and return True, or return False if `x` has an infinity."""


class RowModule(SerializableModule):
    """A module that maps each row of a batch on its own, so that the rows can be cut up in any way."""

    @property
    def _groups_by_gaps(self) -> bool:
        """Whether a row's cost grows with its number of gaps, so that sorting the rows pays."""
        return False

    def _memory_per_row(self, gaps: int) -> int:
        """How many numbers the torch form holds at once for a row with `gaps` gaps."""
        return 1


def memory_per_row(module: RowModule) -> chunks.MemoryPerRow:
    """How many numbers a module's torch form holds at once for a row, by its number of gaps."""
    return module._memory_per_row


P = ParamSpec("P")
T = TypeVar("T")
M = TypeVar("M", bound=SerializableModule)
R = TypeVar("R", bound=RowModule)
RowMethod = Callable[Concatenate[R, Batch, P], Tensor]
SumMethod = Callable[[R, Batch], list[Tensor]]


def is_traced(x: Tensor) -> bool:
    """Whether `x` has no values to branch on: under compile, export, a trace or `vmap`, or on meta."""
    if torch.compiler.is_dynamo_compiling() or x.is_meta or _is_under_trace_or_vmap():
        return True
    # This flag is the whole process's, so it is also set while another thread exports.
    return torch.compiler.is_compiling() and type(x) not in (Tensor, torch.nn.Parameter)


def _is_under_trace_or_vmap() -> bool:
    try:
        transforms = torch._C._functorch.get_interpreter_stack() or ()
        is_mapped = any(each.key() == torch._C._functorch.TransformType.Vmap for each in transforms)
        return is_mapped or torch.jit.is_tracing()
    except AttributeError:
        # `is_intercepted` warns of such a torch, and rules the kernels out.
        return False


def prepacked_for(module: SerializableModule, x: Tensor) -> Any:
    """The module's prepacked weights, if a kernel may run on `x`."""
    if is_traced(x) or not prepack_cache.is_kernel_readable(x):
        return None
    grad_enabled = torch.is_grad_enabled()
    if (grad_enabled and x.requires_grad) or is_intercepted() or not availability.kernels_available():
        return None
    return prepack_cache.get(module, grad_enabled=grad_enabled)


def is_intercepted() -> bool:
    """Whether something follows torch's operations, such as `vmap`, and so would miss a kernel's."""
    try:
        return (
            torch._C._are_functorch_transforms_active()
            or torch._C._len_torch_dispatch_stack() > 0
            or torch._C._is_tracing()
            or forward_ad._current_level >= 0
        )
    except (AttributeError, TypeError) as error:
        # torch has no public way to ask. Without an answer, only the torch form is safe.
        availability.warn_of_fallback(f"This torch lacks a function that the kernels need ({error})")
        return True


def in_own_dtype(method: RowMethod[R, P]) -> RowMethod[R, P]:
    """Decorate a method of a batch to compute in its module's `dtype`, and to answer in the batch's."""

    @functools.wraps(method)
    def run(module: R, batch: Batch, /, *args: P.args, **kwargs: P.kwargs) -> Tensor:
        dtype = cast(torch.dtype, module.dtype)
        converted: Any = [arg.to(dtype) if _is_floating(arg) else arg for arg in args]
        return method(module, batch.cast(dtype), *converted, **kwargs).to(batch.values.dtype)

    return run


def _is_floating(value: object) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.is_floating_point()


def run_kernel(name: str, module: SerializableModule, batch: Batch, *args: object) -> Tensor | None:
    """The result (rows, ...) of the module's kernel of this name, or None if that may not run."""
    prepacked = _prepacked_for_batch(module, batch, args)
    if prepacked is None:
        return None
    pieces = _run_in_pieces(name, prepacked, batch, args)
    return torch.from_numpy(pieces[0] if len(pieces) == 1 else np.concatenate(pieces))


def with_kernel(name: str) -> Callable[[RowMethod[R, P]], RowMethod[R, P]]:
    """Decorate a method that maps a batch to (rows, ...), so that a kernel runs instead where it may.

    Args:
        name: of the prepacked form's method, which takes the values, the mask, and the further arguments.
            Any tensors among those must have the batch's rows too.
    """

    def decorate(method: RowMethod[R, P]) -> RowMethod[R, P]:
        @functools.wraps(method)
        def run(module: R, batch: Batch, /, *args: P.args, **kwargs: P.kwargs) -> Tensor:
            result = run_kernel(name, module, batch, *args)
            return method(module, batch, *args, **kwargs) if result is None else result

        return run

    return decorate


def with_gpu_kernel(method: Callable[Concatenate[M, P], T]) -> Callable[Concatenate[M, P], T]:
    """Decorate a method of a batch or a tensor, so that its registered GPU kernel runs where it may."""

    @functools.wraps(method)
    def run(module: M, /, *args: P.args, **kwargs: P.kwargs) -> T:
        result = _run_on_gpu(method, module, args) if args and not kwargs else None
        return method(module, *args, **kwargs) if result is None else cast(T, result)

    return run


def _run_on_gpu(method: Callable[..., Any], module: SerializableModule, args: tuple[Any, ...]) -> Any:
    rows, box = (args[0].values, args[0].box) if isinstance(args[0], Batch) else (args[0], None)
    if rows.is_cpu or box is not None or is_traced(rows) or is_intercepted():
        return None
    return gpu.run(method, module, *args)


def in_chunks(
    extra_memory: Callable[[Any], int] = lambda module: 0,
) -> Callable[[RowMethod[R, P]], RowMethod[R, P]]:
    """Decorate a method that maps a batch to (rows, ...), so that it takes a chunk of rows at a time.

    Args:
        extra_memory: of the module: what the method needs for a row beyond `_memory_per_row`.
    """

    def decorate(method: RowMethod[R, P]) -> RowMethod[R, P]:
        @functools.wraps(method)
        def run(module: R, batch: Batch, /, *args: P.args, **kwargs: P.kwargs) -> Tensor:
            if is_traced(batch.values):
                return method(module, batch, *args, **kwargs)
            return chunks.map_chunks(
                lambda rows, chunk: method(module, chunk, *_take_rows(args, rows), **kwargs),
                batch,
                lambda gaps: module._memory_per_row(gaps) + extra_memory(module),
                by_gaps=module._groups_by_gaps,
            )

        return run

    return decorate


def summed_over_rows(name: str) -> Callable[[SumMethod[R]], SumMethod[R]]:
    """Decorate a method that gives sums over a batch's rows, to run in a kernel or else in chunks.

    Args:
        name: of the prepacked form's method, which gives the sums for some of the rows in its own layout.
            The form's `unpack_sums` turns their total into the layout of the decorated method.
    """

    def decorate(method: SumMethod[R]) -> SumMethod[R]:
        @functools.wraps(method)
        def run(module: R, batch: Batch) -> list[Tensor]:
            prepacked = _prepacked_for_batch(module, batch, ())
            if prepacked is not None:
                pieces = _run_in_pieces(name, prepacked, batch, ())
                return prepacked.unpack_sums(functools.reduce(add_elementwise, pieces))
            split = chunks.split_by_gaps if module._groups_by_gaps else chunks.split
            sums = (method(module, chunk) for _, chunk in split(batch, module._memory_per_row))
            return functools.reduce(add_elementwise, sums)

        return run

    return decorate


def add_elementwise(totals: list[Any], terms: list[Any]) -> list[Any]:
    return [total + term for total, term in zip(totals, terms, strict=True)]


def fill_table(model: SerializableModule, rows: RawRows) -> Tensor | None:
    """Rows (..., N) filled by the whole model's kernel, with no torch arithmetic.

    It gives None if the kernel may not run, or has met an infinity. Rows with a context must be (rows, N).
    """
    kernel: TableKernel | None = prepacked_for(model, rows.x)
    if kernel is None:
        return None
    x = to_array(rows.x).reshape(-1, rows.x.shape[-1])
    context = ArrayContext._make(None if field is None else to_array(field) for field in rows[1:])
    filled = np.empty_like(x)

    def fill_piece(piece: slice) -> bool:
        return kernel.fill(x[piece], context.take(piece), filled[piece])

    if not all(in_pieces(fill_piece, len(x), kernel.cost, torch.get_num_threads())):
        return None
    return torch.from_numpy(filled.reshape(rows.x.shape))


def _prepacked_for_batch(module: SerializableModule, batch: Batch, args: Iterable[object]) -> Any:
    """The prepacked weights, if a kernel may run on the batch and on these further arguments."""
    if is_traced(batch.values) or batch.box is not None or batch.rows == 0:
        return None
    if torch.is_grad_enabled() and any(isinstance(arg, Tensor) and arg.requires_grad for arg in args):
        return None
    return prepacked_for(module, batch.values)


def _take_rows(args: Iterable[Any], rows: Tensor | slice) -> Any:
    return [arg[rows] if isinstance(arg, Tensor | np.ndarray) else arg for arg in args]


def _run_in_pieces(name: str, prepacked: Prepacked, batch: Batch, args: Iterable[Any]) -> list[Any]:
    """The results of the kernel of this name for consecutive pieces of the rows."""
    kernel = getattr(prepacked, name)
    check_consistent(batch.values.shape == batch.known.shape == (batch.rows, prepacked.in_features))
    values = to_array(batch.values.to(prepacked.dtype))
    known = to_array(batch.known.to(prepacked.dtype))
    arrays = [to_array(arg) if isinstance(arg, Tensor) else arg for arg in args]

    def run_piece(rows: slice) -> Any:
        return kernel(values[rows], known[rows], *_take_rows(arrays, rows))

    return in_pieces(run_piece, batch.rows, prepacked.cost, torch.get_num_threads())
