"""Masks of the cells to hide."""

import numpy as np
import pandas as pd

_OUTAGE_RATE = 0.105
_SHARE_OF_CAUSES = 0.3


def at_random(truth: pd.DataFrame, setting: str, rng: np.random.Generator) -> np.ndarray:
    """A mask for a setting such as "mcar20" or "mar30", whose number is the percentage of hidden cells.

    With "mar", some columns of numbers stay whole, and the odds in the others are logistic in those.
    """
    share = int(setting.lstrip("mcar")) / 100
    if setting.startswith("mcar"):
        return rng.random(truth.shape) < share
    numbers = truth.select_dtypes("number")
    causes = numbers.sample(max(1, round(_SHARE_OF_CAUSES * numbers.shape[1])), axis=1, random_state=rng)
    standardised = ((causes - causes.mean()) / causes.std()).fillna(0).to_numpy()
    logits = standardised @ rng.uniform(-0.5, 0.5, (causes.shape[1], truth.shape[1]))
    odds = share / (1 - share) * np.exp(logits / logits.std(0))
    return (rng.random(truth.shape) < odds / (1 + odds)) & ~truth.columns.isin(causes)


def in_runs(shape: tuple[int, int], n_lengths: int, rng: np.random.Generator) -> np.ndarray:
    """A mask of outages of 1, 2, 4 and more rows, each length half as common as the last.

    It covers about a fifth of the cells.
    """
    weights = 2.0 ** -np.arange(n_lengths)
    lengths = 2 ** rng.choice(n_lengths, shape, p=weights / weights.sum())
    starts_outage = rng.random(shape) < _OUTAGE_RATE * 4 / n_lengths
    rows = np.arange(shape[0])[:, None]
    return np.maximum.accumulate(rows + np.where(starts_outage, lengths, 0)) > rows
