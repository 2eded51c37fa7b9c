"""Working in a forked process, where torch's pool of threads is lost.

OpenMP keeps a pool for each thread that has used it. A fork copies that record but not the pool's threads,
so the child's first parallel operation waits for them for ever.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

_forked_thread: int | None = None


def _remember_forked_thread() -> None:
    global _forked_thread
    _forked_thread = threading.get_ident()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_remember_forked_thread)


def fork_safe(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function, so that in a forked process it uses one thread while it runs."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if _forked_thread is None or torch.compiler.is_dynamo_compiling():
            return function(*args, **kwargs)
        n_threads = torch.get_num_threads()
        if n_threads == 1 or threading.get_ident() != _forked_thread:
            return function(*args, **kwargs)
        torch.set_num_threads(1)
        try:
            return function(*args, **kwargs)
        finally:
            torch.set_num_threads(n_threads)

    return run
