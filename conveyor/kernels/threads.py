"""Sharing rows among threads.

The threads last for one call, so a fork finds none to lose. The pieces depend on the work alone, so the
number of threads cannot change a result. Each takes milliseconds, so Ctrl-C is heard between two.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
Task = TypeVar("Task")

_OPERATIONS_A_PIECE = 2**22
_FEWEST_ROWS, _MOST_ROWS = 128, 4096


def in_pieces(work: Callable[[slice], T], rows: int, cost: int, threads: int) -> list[T]:
    """`work` for consecutive slices of the rows, each of which takes about `cost` operations."""
    size = min(max(_OPERATIONS_A_PIECE // cost, _FEWEST_ROWS), _MOST_ROWS)
    if rows <= size:
        return [work(slice(None))]
    return shared(work, [slice(start, start + size) for start in range(0, rows, size)], threads)


def shared(work: Callable[[Task], T], tasks: Sequence[Task], threads: int) -> list[T]:
    """`work` for each task, in their order. The calling thread takes its share."""
    waiting, results = list(enumerate(tasks))[::-1], dict[int, T]()

    def take_turns() -> None:
        try:
            while True:
                try:
                    place, task = waiting.pop()
                except IndexError:
                    return
                results[place] = work(task)
        finally:
            waiting.clear()

    with ThreadPoolExecutor(max(1, threads - 1)) as pool:
        helpers = [pool.submit(take_turns) for _ in range(min(threads, len(tasks)) - 1)]
        take_turns()
    for helper in helpers:
        helper.result()
    return [results[place] for place in range(len(tasks))]
