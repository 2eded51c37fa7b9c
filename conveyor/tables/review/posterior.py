"""How likely each channel is to have made a suspect cell, and the decision that follows from that.

    P(channel c | v) ∝ rate_c · p(v | c, row)
    P(sound | v)     ∝ p(v | row) + outlier rate · p(v | outlier)

The rates are this table's own, by EM. No cell counts towards its own rates, so that a lone oddity gets no
support from itself.
"""

from typing import NamedTuple

import numpy as np

from conveyor.tables.review.channels import CHANNELS, WILD

_EM_ROUNDS = 8
# The weight, in cells, of the share of wrong cells that is expected beforehand.
_PRIOR_CELLS = 300
# The share of true values that ignore their rows, in a column that the others do not predict. It falls
# with the cube of the model's relative error.
_OUTLIER_RATE = 0.01
_MIN_OUTLIER_RATE = 3e-6
# Each column gets these pseudo-counts of ordinary cells, so that two odd rows do not set its outlier rate.
_PRIOR_CELLS_OF_A_COLUMN = 30
# Mistakes strike cells one at a time. So each further odd cell makes a true outlier this much likelier.
_ODD_ROW_FACTOR = 8
_MAX_FURTHER_ODD_CELLS = 3
# A level is replaced only if it is all but impossible. Real labels contradict their rows now and then.
_MIN_PROBABILITY_FOR_LEVELS = 0.99


class Likelihoods(NamedTuple):
    """The densities of some suspect cells under each explanation. Each field is (cells,) unless noted.

    Attributes:
        rows, fields: where the cells are.
        sound, outlier: as a true value that follows its row, and as one that does not.
        channels: (cells, channels).
        score_ratios: the calculator's own likelihood ratios, which know which of a row's cells is at fault.
    """

    rows: np.ndarray
    fields: np.ndarray
    sound: np.ndarray
    outlier: np.ndarray
    channels: np.ndarray
    score_ratios: np.ndarray


class Posterior(NamedTuple):
    """The probability (cells, channels) that each channel has made each cell."""

    channels: np.ndarray

    @property
    def wrong(self) -> np.ndarray:
        return np.asarray(self.channels.sum(1))


def posterior(
    cells: Likelihoods, n_known: np.ndarray, relative_errors: np.ndarray, contamination: float
) -> Posterior:
    """The posterior of a table's suspect cells. All its other cells count as sound.

    Args:
        n_known, relative_errors: (fields,), the known cells, and the model's errors over the mean's.
        contamination: the share of wrong cells that is expected beforehand.
    """
    prior_counts = _PRIOR_CELLS * contamination * np.array([channel.prior_share for channel in CHANNELS])
    n_cells = n_known.sum() + _PRIOR_CELLS
    natural_rates = (_MIN_OUTLIER_RATE + _OUTLIER_RATE * relative_errors.clip(max=1) ** 3)[cells.fields]
    channels = np.zeros_like(cells.channels)
    is_odd = is_unexplained = np.zeros(len(channels))
    for _ in range(_EM_ROUNDS):
        rates = (prior_counts + channels.sum(0) - channels) / n_cells
        wild_rate, column_rates = _rates_of_unexplained(cells.fields, is_unexplained, n_known)
        rates[:, WILD] = (prior_counts[WILD] + wild_rate * n_known.sum()) / n_cells
        n_others = np.bincount(cells.rows, is_odd)[cells.rows] - is_odd - rates.sum(1) * len(n_known)
        row_factors = _ODD_ROW_FACTOR ** n_others.clip(0, _MAX_FURTHER_ODD_CELLS)
        outlier_rates = ((natural_rates + column_rates) * row_factors).clip(max=1)

        wrong = rates * cells.channels
        outlier = outlier_rates * cells.outlier
        total = wrong.sum(1) + outlier + cells.sound + 1e-300
        channels = wrong / total[:, None]
        is_odd = 1 - cells.sound / total
        is_unexplained = channels[:, WILD] + outlier / total

    # Only the calculator knows which of a row's cells is at fault, so its own probability is the limit.
    odds = rates[:, WILD].clip(contamination) * cells.score_ratios
    channels[:, WILD] = np.minimum(channels[:, WILD], odds / (1 + odds))
    return Posterior(channels)


def _rates_of_unexplained(
    fields: np.ndarray, is_unexplained: np.ndarray, n_known: np.ndarray
) -> tuple[float, np.ndarray]:
    """The rate of wild values, and for each cell (cells,) that of its column's true outliers.

    The two look alike. But mistakes strike all columns, so what the median column has is wild, and what a
    column has beyond that are its true outliers.
    """
    counts = np.bincount(fields, is_unexplained, len(n_known))
    rates = (counts - 1).clip(0) / n_known.clip(1)
    wild_rate = float(np.quantile(rates[n_known > 0], 0.5, method="lower")) if n_known.any() else 0.0
    expected = wild_rate * n_known[fields]
    excess = counts[fields] - is_unexplained - expected - 2 * np.sqrt(expected)
    return wild_rate, excess.clip(0) / (n_known[fields] + _PRIOR_CELLS_OF_A_COLUMN)


class Decision(NamedTuple):
    """For each cell (cells,), the channel that explains it best, and whether its value is written."""

    channels: np.ndarray
    is_replaced: np.ndarray


def decide(posterior: Posterior, is_level: np.ndarray, min_probability: float) -> Decision:
    """Replace the cells that are wrong with this probability. Nothing else replaces a readable number.

    A cell that is likelier true than not, or that two channels explain about as well, gets no other
    explanation than that it does not fit.
    """
    best = posterior.channels.argmax(1)
    is_clear = posterior.channels.max(1, initial=0) > 0.5
    is_replaced = posterior.wrong >= np.where(is_level, _MIN_PROBABILITY_FOR_LEVELS, min_probability)
    return Decision(np.where(is_clear, best, WILD), is_replaced)
