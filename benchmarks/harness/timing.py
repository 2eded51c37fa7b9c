"""Timing jobs side by side."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

Job = Callable[[], Any]

_MAX_RUNS = 500


def seconds(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def least_seconds(*jobs: Job, budget: float = 1.0) -> np.ndarray:
    """Each job's least time, in at least two runs and in as many more as fit in the budget.

    The jobs take turns, so that a busy spell of the machine slows them alike.
    """
    runs: list[list[float]] = []
    while len(runs) < 2 or (len(runs) < _MAX_RUNS and np.sum(runs) < budget):
        runs.append([seconds(job) for job in jobs])
    return np.min(runs, 0)
