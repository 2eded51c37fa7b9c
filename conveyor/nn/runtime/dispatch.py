"""The one place that decides how a part runs: in a kernel, or in its plain torch form.

    a CPU, and no gradient needed       a kernel, on `torch.get_num_threads()` threads
    torch.compile, export, meta         the plain form, on all rows at once
    autograd, an accelerator, a hook    the plain form, in chunks

The decorators here put that choice around a method, whose body is then only its equation.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from conveyor.kernels.threads import in_pieces
from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import SerializableModule, check_consistent
from conveyor.nn.runtime import chunks, prepack_cache


class Kernelled(Protocol):
    """A part's tensors as a kernel takes them.

    Attributes:
        cost: about how many vector operations a row takes.
    """

    cost: int
    dtype: torch.dtype
    width: int


class Packed(Kernelled, Protocol):
    """A part that gives points."""

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The part's points (rows, n) for a batch without a box."""


class RowWise(SerializableModule):
    """A part that takes each row of a batch on its own."""

    @property
    def width(self) -> int:
        raise NotImplementedError

    @property
    def by_gaps(self) -> bool:
        """Whether the cost of a row grows with its gap count, so that sorting the rows pays."""
        return False

    def memory_per_row(self, gaps: int) -> int:
        """How many numbers the plain form holds at once for a row with so many gaps."""
        raise NotImplementedError

    def prepack(self) -> Kernelled | None:
        """The part as a kernel takes it, or None if none does."""
        return None


P = ParamSpec("P")
R = TypeVar("R", bound=RowWise)
T = TypeVar("T")
Method = Callable[Concatenate[R, Batch, P], T]


def points(packed: Packed, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    return packed.points(values, known)


def is_traced(x: Tensor) -> bool:
    """Whether `x` has no values to branch on: under compile or export, or on the meta device."""
    return torch.compiler.is_compiling() or x.is_meta


def packed_for(part: prepack_cache.Packable[T], x: Tensor) -> T | None:
    """The part as a kernel takes it, if a kernel may run on `x`."""
    if is_traced(x) or not prepack_cache.is_plain(x) or _is_watched():
        return None
    differentiating = torch.is_grad_enabled()
    return None if differentiating and x.requires_grad else prepack_cache.of(part, differentiating)


def _is_watched() -> bool:
    """Whether something follows torch's operations, and so would miss a kernel's."""
    return (
        torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._is_tracing()
        or forward_ad._current_level >= 0
    )


def _packed_for_batch(part: RowWise, batch: Batch) -> Kernelled | None:
    return packed_for(part, batch.values) if batch.box is None and batch.rows else None


def _tensors(arguments: Iterable[object]) -> list[Tensor]:
    return [own for own in arguments if isinstance(own, Tensor)]


def _of_rows(arguments: Iterable[Any], rows: Tensor | slice) -> Any:
    return [own[rows] if isinstance(own, Tensor | np.ndarray) else own for own in arguments]


def _in_kernel(kernel: Callable[..., T], packed: Kernelled, batch: Batch, *more: object) -> list[T]:
    """The kernel's results for consecutive pieces of the rows."""
    check_consistent(batch.values.shape == batch.known.shape == (batch.rows, packed.width))
    values, known = (prepack_cache.array(own.to(packed.dtype)) for own in (batch.values, batch.known))
    arrays = [prepack_cache.array(own) if isinstance(own, Tensor) else own for own in more]

    def piece(rows: slice) -> T:
        return kernel(packed, values[rows], known[rows], *_of_rows(arrays, rows))

    return in_pieces(piece, batch.rows, packed.cost, torch.get_num_threads())


def by_rows(
    kernel: Callable[..., np.ndarray] | None = None, memory_per_row: Callable[..., int] = lambda *_: 0
) -> Callable[[Method[R, P, Tensor]], Method[R, P, Tensor]]:
    """For a method that gives a result (rows, ...) for a batch. Any further tensors have those rows too.

    Args:
        kernel: the method's twin, of the packed part, the values, the mask and the further arguments.
        footprint: of the part, a gap count and the further arguments: what the method adds to the part's.
    """

    def decorate(method: Method[R, P, Tensor]) -> Method[R, P, Tensor]:
        @functools.wraps(method)
        def run(part: R, batch: Batch, /, *more: P.args, **named: P.kwargs) -> Tensor:
            if is_traced(batch.values):
                return method(part, batch, *more, **named)
            needed = torch.is_grad_enabled() and any(own.requires_grad for own in _tensors(more))
            if kernel and not needed and (packed := _packed_for_batch(part, batch)):
                pieces = _in_kernel(kernel, packed, batch, *more)
                return torch.from_numpy(pieces[0] if len(pieces) == 1 else np.concatenate(pieces))
            return chunks.in_chunks(
                lambda rows, chunk: method(part, chunk, *_of_rows(more, rows), **named),
                batch,
                lambda gaps: part.memory_per_row(gaps) + memory_per_row(part, gaps, *more),
                part.by_gaps,
            )

        return run

    return decorate


def over_rows(
    kernel: Callable[..., list[np.ndarray]], unpack: Callable[..., list[Tensor]]
) -> Callable[[Callable[[R, Batch], list[Tensor]]], Callable[[R, Batch], list[Tensor]]]:
    """For a method that gives sums over the rows of a batch that has some.

    Args:
        kernel, unpack: its twin: sums for a piece of the rows, and their total as the method gives it.
    """

    def decorate(method: Callable[[R, Batch], list[Tensor]]) -> Callable[[R, Batch], list[Tensor]]:
        @functools.wraps(method)
        def run(part: R, batch: Batch) -> list[Tensor]:
            if packed := _packed_for_batch(part, batch):
                return unpack(packed, functools.reduce(added, _in_kernel(kernel, packed, batch)))
            each = (
                method(part, chunk) for _, chunk in chunks.split(batch, part.memory_per_row, part.by_gaps)
            )
            return functools.reduce(added, each)

        return run

    return decorate


def added(totals: list[Any], terms: list[Any]) -> list[Any]:
    return [total + term for total, term in zip(totals, terms, strict=True)]


class PackedTable(Protocol):
    """A whole model as kernels take it, in the user's units."""

    cost: int

    def fill(self, x: np.ndarray, filled: np.ndarray) -> bool:
        """Write rows with NaN for a gap to `filled`, unless they hold an infinity."""


def fill(
    model: prepack_cache.Packable[PackedTable], x: Tensor, plainly: Callable[[Tensor], Tensor]
) -> Tensor:
    """Rows (..., n) filled by kernels, without one torch operation, or else `plainly`."""
    if (packed := packed_for(model, x)) is None:
        return plainly(x)
    rows = prepack_cache.array(x).reshape(-1, x.shape[-1])
    filled = np.empty_like(rows)
    done = in_pieces(
        lambda own: packed.fill(rows[own], filled[own]), len(rows), packed.cost, torch.get_num_threads()
    )
    return torch.from_numpy(filled.reshape(x.shape)) if all(done) else plainly(x)
