"""Running kernels on several threads.

The threads last for one call, so a process can fork safely between calls. The way that rows are sliced
does not depend on the number of threads, so neither do the results. A slice takes milliseconds, so Ctrl-C
takes effect promptly.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
Task = TypeVar("Task")

_OPERATIONS_PER_SLICE = 2**22
_MIN_SLICE_ROWS = 128
_MAX_SLICE_ROWS = 4096


def in_pieces(work: Callable[[slice], T], rows: int, cost: int, threads: int) -> list[T]:
    """Call `work` on consecutive slices of the rows in parallel, and return the results in order.

    Args:
        cost: the approximate number of operations for one row, which sets the length of a slice.
    """
    slice_rows = min(max(_OPERATIONS_PER_SLICE // cost, _MIN_SLICE_ROWS), _MAX_SLICE_ROWS)
    if rows <= slice_rows:
        return [work(slice(None))]
    slices = [slice(start, start + slice_rows) for start in range(0, rows, slice_rows)]
    return shared(work, slices, threads)


def submit(pool: ThreadPoolExecutor, work: Callable[[], T]) -> "Future[T]":
    """Give work to a pool, or do it now if the pool refuses, as after the main thread has returned."""
    try:
        return pool.submit(work)
    except RuntimeError:
        done: Future[T] = Future()
        done.set_result(work())
        return done


def shared(work: Callable[[Task], T], tasks: Sequence[Task], threads: int) -> list[T]:
    """Call `work` on each task in parallel, and return the results in order.

    The calling thread is one of the `threads`. After an exception in any of them, no further task starts.
    """
    pending = list(enumerate(tasks))[::-1]
    results: dict[int, T] = {}

    def run_pending_tasks() -> None:
        try:
            while True:
                # Another thread could take the last task between a test for emptiness and the pop.
                try:
                    index, task = pending.pop()
                except IndexError:
                    return
                results[index] = work(task)
        finally:
            pending.clear()

    n_workers = min(threads, len(tasks)) - 1
    with ThreadPoolExecutor(max(1, threads - 1)) as pool:
        futures = [submit(pool, run_pending_tasks) for _ in range(n_workers)]
        run_pending_tasks()
    for future in futures:
        future.result()  # Raises the worker's exception, if it had one.
    return [results[index] for index in range(len(tasks))]
