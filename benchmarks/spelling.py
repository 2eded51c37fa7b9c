"""How `repair` mends mistyped words.

In 2% of the cells that hold a word of three letters or more, a letter is dropped, doubled, swapped or
wrong. Columns in which most cells differ, such as ids, are left alone.
"""

import string
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.harness.markdown import Table
from benchmarks.harness.run import Run
from conveyor import ConveyorImputer

TABLES = ("credit_data", "sacramento", "mpg", "wage", "planes", "arrests", "txhousing", "cars93")
MAX_ROWS = 1500
MISTYPED_SHARE = 0.02


def mistype(word: str, rng: np.random.Generator) -> str:
    k = rng.choice([k for k, sign in enumerate(word) if sign.isalpha()])
    before, letter, after = word[:k], word[k], word[k + 1 :]
    slips = [
        before + after,
        before + 2 * letter + after,
        before + after[:1] + letter + after[1:],
        before + rng.choice(list(string.ascii_lowercase)) + after,
    ]
    return str(rng.choice([slip for slip in slips if slip != word]))


def counts(frame: pd.DataFrame) -> list[int]:
    """The known cells, the mistyped ones, those that were mended, and the true ones that were changed."""
    rng = np.random.default_rng(0)
    truth = frame.sample(min(len(frame), MAX_ROWS), random_state=0).reset_index(drop=True)
    has_word = truth.map(lambda cell: isinstance(cell, str) and sum(map(str.isalpha, cell)) >= 3)
    has_word &= truth.nunique() < len(truth) / 2
    is_mistyped = has_word & (rng.random(truth.shape) < MISTYPED_SHARE)
    dirty = truth.copy()
    for row, j in np.argwhere(is_mistyped).tolist():
        dirty.iloc[row, j] = mistype(truth.iloc[row, j], rng)
    repaired = ConveyorImputer(robust=True).fit(dirty).repair(dirty).values
    is_right = (repaired == truth) | truth.isna()
    masks = [truth.notna(), is_mistyped, is_right & is_mistyped, ~is_right & ~is_mistyped]
    return [int(mask.sum(axis=None)) for mask in masks]


def measure(run: Run) -> Iterator[Table]:
    results = {source.name: counts(frame) for source, frame in run.frames(TABLES)}
    results["all"] = np.sum(list(results.values()), 0).tolist()
    header = ["", "cells", "mistyped", "mended", "true cells changed"]
    yield Table(header, ([name, *row] for name, row in results.items()))
