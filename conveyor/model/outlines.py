"""A curve through the features that stands for a conveyor in a picture."""

from typing import NamedTuple

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.linalg import lower_median
from conveyor.core.units import Encoded
from conveyor.model.blend import Blend
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.neuron import Neuron, positions_of
from conveyor.nn.paper.summators import Summator

_CURVE_POINTS = 200
_AXIS_POINTS = 50
_MAX_GROUPS = 20


class Outline(NamedTuple):
    """Points (m, d) along a curve, and their weights (m,), which are zero unless they are components."""

    points: Encoded[Tensor]
    weights: Tensor


def outline(blend: Blend, rows: Encoded[Batch]) -> Outline:
    """That of the first conveyor that bends, where it passes these rows."""
    curved = (conveyor for conveyor in blend.conveyors if not _is_flat(conveyor.neurons[0]))
    conveyor = next(curved, blend.conveyors[0])
    first = conveyor.neurons[0]
    if isinstance(first, MixtureNeuron):
        return _of_mixture(first)
    is_one_curve = isinstance(getattr(first, "summator", None), Summator) and hasattr(first, "converters")
    points = _first_curve(first, rows) if is_one_curve else _along_main_axis(conveyor, rows)
    return Outline(points, torch.zeros_like(points[:, 0]))


def _is_flat(neuron: Neuron) -> bool:
    return isinstance(neuron, MixtureNeuron) and neuron.components == 1


def _of_mixture(neuron: MixtureNeuron) -> Outline:
    """The components' means and weights. For one, its main axis to 2.5 standard deviations each way."""
    z = neuron.summator.means.flatten(0, 1)
    weights = neuron.summator.log_prior.flatten().softmax(0)
    if _is_flat(neuron):
        _, stds, axes = torch.linalg.svd(neuron.summator.covariance.axes()[0], full_matrices=False)
        steps = torch.linspace(-2.5, 2.5, _AXIS_POINTS).to(axes)
        z = z + steps[:, None] * stds[0] * axes[0]
        weights = torch.zeros_like(steps)
    return Outline(neuron.converters(z, torch.arange(neuron.in_features, device=z.device)), weights)


def _first_curve(neuron: Neuron, rows: Batch) -> Tensor:
    """The converters' points along the first dimension, with any others at the rows' median."""
    t = positions_of(neuron, rows)
    path = lower_median(t, 0).repeat(_CURVE_POINTS, 1)
    path[:, 0] = torch.linspace(float(t[:, 0].min()), float(t[:, 0].max()), _CURVE_POINTS)
    return neuron.converters(path)


def _along_main_axis(conveyor: Conveyor[Neuron], rows: Batch) -> Tensor:
    """For a conveyor of many curves: the means of its points, in groups of rows along their main axis."""
    points = conveyor.reconstruct(rows.with_nan())
    _, _, axes = torch.linalg.svd(points - points.mean(0), full_matrices=False)
    groups = points[(points @ axes[0]).argsort()].tensor_split(min(_MAX_GROUPS, len(points)))
    return torch.stack([group.mean(0) for group in groups])
