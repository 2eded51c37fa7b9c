"""Choosing a layer's summators without a gradient: lines through pairs of rows that are badly filled."""

import torch
from torch import Tensor

from conveyor.nn.layers import LayerSummator

_CANDIDATES_PER_NEURON = 8
# By how much t rises from one row of a pair to the other, and the deviation of its logarithm.
_RISE = 2.5
_RISE_SPREAD = 0.4
# The share of the lines that run along one feature, as the steps of trees and of coded values do.
_AXIS_SHARE = 0.6
# Added to each variance before whitening, and to each squared distance. Both keep weights moderate.
_MIN_VARIANCE = 0.02
_MIN_SQUARED_DISTANCE = 0.05
_MAX_ROWS_FOR_METRIC = 4000


def choose_summator(
    rows: Tensor, errors: Tensor, width: int, shrinkage: float, generator: torch.Generator
) -> LayerSummator:
    """Summators whose positions rise between two rows, so that their nodes lie where the error is.

        y = v = rise · M (a - b) / (a - b)ᵀ M (a - b),    t = 0 halfway between a and b

    A pair (a, b) is chosen in proportion to its errors over its distance. M is the inverse square root of
    the rows' covariance, which gives narrow directions more weight without blowing up the noise in them.

    Args:
        rows: (rows, n), with their gaps filled by the layers so far.
        errors: (rows,), the length of each row's error.
    """

    def on_device(random: Tensor) -> Tensor:
        return random.to(rows.device)

    def uniform(*shape: int) -> Tensor:
        return on_device(torch.rand(shape, generator=generator, dtype=rows.dtype, device="cpu"))

    n_candidates = _CANDIDATES_PER_NEURON * width
    a, b = on_device(torch.randint(len(rows), (2, n_candidates), generator=generator, device="cpu"))
    steps = rows[a] - rows[b]
    slopes = steps @ _metric(rows)
    distances = ((slopes * steps).sum(1) + _MIN_SQUARED_DISTANCE).sqrt()
    chosen = _race((errors[a] + errors[b]) / distances, uniform(n_candidates)).topk(width).indices
    steps = steps[chosen]
    slopes = slopes[chosen]

    n_axes = int(_AXIS_SHARE * width)
    axis = _race(steps[:n_axes].abs(), uniform(n_axes, rows.shape[1])).argmax(1, True)
    slopes[:n_axes] = torch.zeros_like(steps[:n_axes]).scatter(1, axis, steps[:n_axes].gather(1, axis))

    normal = on_device(torch.randn(width, 1, generator=generator, dtype=rows.dtype, device="cpu"))
    rises = _RISE * (_RISE_SPREAD * normal).exp()
    weights = rises * slopes / ((slopes * steps).sum(1, True) + _MIN_SQUARED_DISTANCE)
    midpoints = (rows[a[chosen]] + rows[b[chosen]]) / 2
    return LayerSummator(weights, weights, -(midpoints * weights).sum(1), shrinkage)


def _metric(rows: Tensor) -> Tensor:
    sample = rows[:: 1 + len(rows) // _MAX_ROWS_FOR_METRIC].double()
    centred = sample - sample.mean(0)
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(sample))
    return (axes * (variances.clamp_min(0) + _MIN_VARIANCE).rsqrt() @ axes.T).to(rows.dtype)


def _race(weights: Tensor, uniform: Tensor) -> Tensor:
    """Scores whose highest are a sample without replacement, in proportion to the weights."""
    return weights / -uniform.clamp_min(1e-30).log()
