"""The tests' random numbers. `TEST_SEED=3 pytest` gives every planted table and every page other ones."""

import os

import numpy as np
import torch

SEED = int(os.environ.get("TEST_SEED", "0"))
# Tests count their own seeds up from zero, so each TEST_SEED gets a range of its own.
_OFFSET = 100_000 * SEED


def numpy_generator(seed=0):
    return np.random.default_rng(seed + _OFFSET)


def generator(seed=0):
    return torch.Generator().manual_seed(seed + _OFFSET)
