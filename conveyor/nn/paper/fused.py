"""A stack of one-dimensional linear and quasilinear neurons as one loop, for rows that need no gradient.

It reads the parameters anew at each call, so training cannot leave it stale.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from conveyor.nn.batch import Batch, is_traced
from conveyor.nn.paper.summators import LinearSummator


def can_fuse(neurons: Sequence[Any], batch: Batch) -> bool:
    if torch.is_grad_enabled() or is_traced(batch.values) or batch.box is not None:
        return False
    return all(_is_plain(neuron) for neuron in neurons)


def _is_plain(neuron: Any) -> bool:
    """Whether it has one dimension, and no hook that the fused loop would pass by."""
    summator, converters = neuron.summator, neuron.converters
    hooked = any(part._forward_hooks or part._forward_pre_hooks for part in (neuron, summator, converters))
    return isinstance(summator, LinearSummator) and len(summator.weights) == 1 and not hooked


def fused_points(neurons: Sequence[Any], batch: Batch) -> Tensor:
    """The sum of the neurons' points, (rows, n). With F the sum so far, (1.6) for the next one is

        t = (y·M(a - b) - y·MF) / (y·My + s)

    Only y·MF has to wait for the neurons before. The rest is found for all of them at once.
    """
    values, known = batch.values.T, batch.known.T
    y = torch.cat([neuron.summator.weights for neuron in neurons])
    b = torch.stack([neuron.summator.thresholds for neuron in neurons])
    products, norms = (y @ values).addmm_(y * b, known, alpha=-1), y.square() @ known
    total, masked = torch.zeros_like(values), torch.empty_like(values)
    for q, neuron in enumerate(neurons):
        t = products[q : q + 1]
        if q:
            t.addmm_(y[q : q + 1], torch.mul(total, known, out=masked), alpha=-1)
        weights, terms = neuron.converters.expansion(t.div_(norms[q].add_(neuron.summator.ridge)).T)
        total.addmm_(weights.T, terms)
    return total.T
