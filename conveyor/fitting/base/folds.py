"""Folds and random numbers that depend only on a row's number, and so not on how the table is cut up."""

import numpy as np
import torch
from torch import Tensor

FOLDS = 5


def fold_of(row_numbers: Tensor, seed: int) -> Tensor:
    """The fold of each row. Every five consecutive rows have one of each fold."""
    hashed = (row_numbers // FOLDS + seed % 2**20) * 40503 % 1000003
    return (row_numbers + hashed * hashed // 1009) % FOLDS


def uniform_by_row(row_numbers: Tensor, width: int, seed: int) -> Tensor:
    """Uniform numbers (rows, width), by hashing the cells' numbers with SplitMix64."""
    first_cells = row_numbers.cpu().numpy().astype(np.uint64)[:, None] * np.uint64(width)
    counters = first_cells + np.arange(width, dtype=np.uint64)
    bits = (counters + np.uint64(seed * 2**40 % 2**64 + 1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return torch.from_numpy((bits >> np.uint64(11)) / 2.0**53).to(row_numbers.device)
