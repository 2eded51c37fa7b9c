"""Local residual draws with predictive mean matching, and draws of the model's own parameters."""

import torch
from torch import Tensor

from conveyor.core.units import Standardised, Transformed
from conveyor.model.statistics.donors import Donors, design_matrix

# A cell chooses among this many donors, those with the nearest fills.
_N_CANDIDATES = 24
# A donor counts as similar if its fill differs by this many std, and its log std by this much.
_FILL_BANDWIDTH = 0.3
_LOG_STD_BANDWIDTH = 0.25
# A value that several candidates share is drawn without noise, unless even the nearest one is far away.
_MIN_REPEATS = 3
_MAX_BANDWIDTHS = 3.0
# In std, how far a draw may move to become an observed value.
_SNAP_DISTANCE = 0.3
# A column is drawn by a hurdle model if one value has this share of its pool. A cell's candidates would
# then hold fewer than two other values, on average.
_MIN_COMMON_SHARE = 0.93
# The ridge of the hurdle model's regression. Fills that vary by less than a tenth of the column's deviation
# tell little, and differ from fit to fit.
_HURDLE_RIDGE = 0.01


def draw_parameters(donors: Donors, n_draws: int, generator: torch.Generator | None) -> Tensor:
    """For each imputation, standard normals (2 + t, n) that perturb the fitted parameters."""
    device = donors.pool.device if generator is None else generator.device
    noise = donors.pool.new_empty(n_draws, 1 + len(donors.slopes), len(donors.std_error), device=device)
    # One after another, so that an imputation does not depend on how many are drawn at once.
    for draw in noise:
        draw.normal_(generator=generator)
    return noise.to(donors.pool.device)


def perturbation(donors: Donors, filled: Transformed[Tensor], noise: Tensor) -> tuple[Tensor, Tensor]:
    """What one draw of the parameters does to filled rows (rows, n).

    The slopes and the noise level of the residuals' regression are drawn from their posteriors. Held-out
    residuals already include the slopes' error, which is taken out so that it does not count twice.

    Returns:
        The shifts of the fills in standard deviations, and the factors on the residuals, each (rows, n).
    """
    slopes = donors.slopes + noise[1:] * donors.std_error
    shifts = design_matrix(filled[:, donors.regressors], donors.whitening) @ slopes
    noise_level = (noise[0] * donors.std_error / 2**0.5).exp()
    without_slope_error = (1 + len(donors.whitening) * donors.std_error**2).rsqrt()
    return shifts, (noise_level * without_slope_error).expand_as(filled)


def draw_from_donors(
    donors: Donors,
    pool_index: Tensor,
    fills: Standardised[Tensor],
    std: Standardised[Tensor],
    residual_scale: Tensor,
    uniform: Tensor,
) -> Standardised[Tensor]:
    """Draw some cells as their fills plus the residual of a similar donor, snapped to an observed value.

    A value that recurs among the similar donors, such as a zero or a grade, is taken as it is. Every
    argument but the first has the shape (cells,).

    Args:
        pool_index: the position of each cell's column in `donors.columns`.
        uniform: random numbers that choose the donors.
    """
    pool_size = donors.counts[pool_index, None]
    rank = _rank_in_pool(donors.pool[0], donors.counts, pool_index, fills)[:, None]
    first = (rank - _N_CANDIDATES // 2).minimum(pool_size - _N_CANDIDATES).clamp_min(0)
    candidates = first + torch.arange(_N_CANDIDATES, device=fills.device)
    exists = candidates < pool_size
    donor_fills, donor_log_std, values = donors.pool[
        :, pool_index[:, None], candidates.minimum(pool_size - 1)
    ]

    distances = ((donor_fills - fills[:, None]) / std[:, None] / _FILL_BANDWIDTH).square()
    distances = distances + ((donor_log_std - std[:, None].log()) / _LOG_STD_BANDWIDTH).square()
    # The kernel has heavy tails, so that a cell far from every donor still has many to choose from.
    cumulative = (exists / (1 + distances / 8) ** 4).cumsum(1)
    chosen = (cumulative < uniform[:, None] * cumulative[:, -1:]).sum(1, True).clamp_max(_N_CANDIDATES - 1)

    value = values.gather(1, chosen)
    is_repeated = ((values == value) & exists).sum(1) >= _MIN_REPEATS
    has_similar_donor = distances.amin(1) < _MAX_BANDWIDTHS**2

    residuals = (values - donor_fills) / donor_log_std.exp()
    drawn = fills + residuals.gather(1, chosen)[:, 0] * std * residual_scale
    observed = _nearest_observed(donors, pool_index, drawn)
    drawn = torch.where((observed - drawn).abs() < _SNAP_DISTANCE * std, observed, drawn)
    return torch.where(is_repeated & has_similar_donor, value[:, 0], drawn)


def with_rare_values_drawn(
    drawn: Standardised[Tensor],
    donors: Donors,
    pool_index: Tensor,
    fills: Standardised[Tensor],
    uniform: Tensor,
) -> Standardised[Tensor]:
    """Drawn cells (cells,), with those drawn anew whose column nearly always has one value."""
    drawn = drawn.clone()
    is_padding = torch.arange(donors.pool.shape[2], device=drawn.device) >= donors.counts[:, None]
    values = donors.pool[2].masked_fill(is_padding, torch.nan)
    n_common = (values == values.nanmedian(1, keepdim=True).values).sum(1)
    for k in (n_common >= _MIN_COMMON_SHARE * donors.counts).nonzero()[:, 0].tolist():
        cells = pool_index == k
        drawn[cells] = _draw_mostly_common(
            donors.pool[:, k, : donors.counts[k]], fills[cells], uniform[cells]
        )
    return drawn


def _draw_mostly_common(pool: Tensor, fills: Standardised[Tensor], uniform: Tensor) -> Standardised[Tensor]:
    """Draw cells of such a column by a hurdle model of its pool (3, M).

    The nearest donors would hold too few other values to tell their chance. So that comes from a linear
    regression on all the donors' fills, and such a value from the donors that have one.
    """
    donor_fills, _, values = pool
    common = values.median()
    is_rare = values != common
    centred = donor_fills - donor_fills.mean()
    slope = (centred * is_rare).mean() / (centred.square().mean() + _HURDLE_RIDGE)
    chances = is_rare.to(fills.dtype).mean() + slope * (fills - donor_fills.mean())

    drawn = torch.full_like(fills, float(common))
    cells = uniform < chances
    if cells.any():
        cumulative = (1 / (1 + (donor_fills[is_rare] - fills[cells, None]).square())).cumsum(1)
        # Below the chance, the random number is still uniform.
        thresholds = (uniform / chances.clamp_max(1))[cells, None] * cumulative[:, -1:]
        drawn[cells] = values[is_rare][(cumulative < thresholds).sum(1).clamp_max(cumulative.shape[1] - 1)]
    return drawn


def _nearest_observed(donors: Donors, pool_index: Tensor, cells: Tensor) -> Tensor:
    """The true value in each cell's pool that is nearest to it."""
    is_padding = torch.arange(donors.pool.shape[2], device=cells.device) >= donors.counts[:, None]
    observed = donors.pool[2].masked_fill(is_padding, torch.inf).sort(1).values
    rank = _rank_in_pool(observed, donors.counts, pool_index, cells)
    below = observed[pool_index, (rank - 1).clamp_min(0)]
    above = observed[pool_index, rank.minimum(donors.counts[pool_index] - 1)]
    return torch.where(cells - below < above - cells, below, above)


def _rank_in_pool(pools: Tensor, counts: Tensor, pool_index: Tensor, cells: Tensor) -> Tensor:
    """How many entries of its sorted pool (k, M) lie below each cell, by binary search."""
    rank = torch.zeros_like(pool_index)
    for power in reversed(range(pools.shape[1].bit_length())):
        trial = (rank + 2**power).minimum(counts[pool_index])
        rank = torch.where(pools[pool_index, trial - 1] < cells, trial, rank)
    return rank
