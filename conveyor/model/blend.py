"""A stacked ensemble of conveyors."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from conveyor.core.batch import Batch
from conveyor.core.module import as_parameter, check_consistent, module_list
from conveyor.core.units import Encoded
from conveyor.kernels import scaling
from conveyor.model.dense.neuron import DenseNeuron
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.layers import CarlemanLayer
from conveyor.nn.mixture.neuron import MixtureNeuron, leave_one_out
from conveyor.nn.mixture.statistics import moments
from conveyor.nn.neuron import Neuron
from conveyor.prepacked.mixture import PrepackedMixture
from conveyor.runtime import dispatch, registry
from conveyor.runtime.prepack_cache import to_array

_MIN_VARIANCE = 1e-10


class Blend(dispatch.RowModule):
    """A stacked ensemble: a convex combination of B conveyors' fills, with weights for each feature.

        fill_j = Σ_b softmax(logits)_bj · conveyor_b(x)_j

    Args:
        conveyors: B of them, in the order of falling weight.
        logits: (B, d).
        variance_model: layers and the paper's neurons give a point and no variance. Where the blend has
            no others, this mixture of one node tells how the fills' errors vary and go together.
            It never fills.
    """

    def __init__(
        self, conveyors: Iterable[Conveyor[Neuron]], logits: Tensor, variance_model: MixtureNeuron | None
    ) -> None:
        super().__init__()
        self.conveyors = module_list(conveyors)
        self.variance_model = variance_model
        self.logits = as_parameter(logits)
        if len(logits) == 1:
            _parameters_to_buffers([self])
        if variance_model is not None:
            _parameters_to_buffers(variance_model.modules())

    @classmethod
    def of_one(cls, conveyor: Conveyor[Any], variance_model: MixtureNeuron) -> "Blend":
        """The blend of this very conveyor. The variance model is moved to its dtype and device."""
        like = next(chain(conveyor.parameters(), variance_model.parameters())).detach()
        return cls([conveyor], like.new_zeros(1, variance_model.in_features), variance_model.to(like))

    @property
    def in_features(self) -> int:
        return self.logits.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        """That of the weights, which may be narrower than that of the model's other parts."""
        return self.logits.dtype

    @property
    def neurons(self) -> list[Neuron]:
        """Those of all the conveyors in turn."""
        return [neuron for conveyor in self.conveyors for neuron in conveyor.neurons]

    @property
    def is_dense(self) -> bool:
        """Whether the fills need only dense products, and so can be computed in 16 bits."""
        return all(isinstance(neuron, CarlemanLayer | DenseNeuron) for neuron in self.neurons)

    @dispatch.in_own_dtype
    @dispatch.with_kernel("points")
    @dispatch.with_gpu_kernel
    def forward(self, batch: Encoded[Batch]) -> Encoded[Tensor]:
        """The fills, (rows, d). The known cells' entries mean nothing."""
        x = batch.with_nan()
        if batch.box is None:
            return self.average([conveyor(x) for conveyor in self.conveyors])
        return self.average([conveyor(x, batch.box) for conveyor in self.conveyors])

    @dispatch.in_own_dtype
    def reconstruction(self, batch: Encoded[Batch], factors: int) -> Encoded[Tensor]:
        """Every cell from the first `factors` neurons, counted through the conveyors in turn."""
        estimates = []
        for conveyor in self.conveyors:
            if factors > 0:
                estimates.append(
                    conveyor.reconstruct(batch.with_nan(), min(factors, len(conveyor.neurons)), batch.box)
                )
            factors -= len(conveyor.neurons)
        return self.average(estimates)

    @dispatch.in_own_dtype
    def positions(self, batch: Encoded[Batch]) -> Tensor:
        """All neurons' positions side by side."""
        return torch.cat([conveyor.encode(batch.with_nan(), batch.box) for conveyor in self.conveyors], 1)

    def average(self, points: list[Tensor]) -> Tensor:
        """The weighted mean of the first conveyors' points, each (rows, d)."""
        if len(points) == 1:
            return points[0]
        weights = self.logits[: len(points)].softmax(0)
        return (torch.stack(points) * weights[:, None]).sum(0)

    def mixtures(self) -> tuple[list[MixtureNeuron], Tensor]:
        """The neurons that have a distribution, and their weights, which add up to one."""
        if self.variance_model is not None:
            return [self.variance_model], self.logits.new_ones(1)
        mixtures = []
        indices = []
        for index, conveyor in enumerate(self.conveyors):
            first = conveyor.neurons[0]
            if isinstance(first, MixtureNeuron):
                mixtures.append(first)
                indices.append(index)
        return mixtures, self.logits[indices].softmax(0).mean(1)

    @dispatch.in_own_dtype
    @dispatch.with_kernel("std")
    def std(self, batch: Encoded[Batch]) -> Encoded[Tensor]:
        """The gaps' standard deviations (rows, d) under the mixtures, by the law of total variance."""
        mixtures, weights = self.mixtures()
        means, variances = torch.stack(
            [moments(mixture, batch.without_box()) for mixture in mixtures]
        ).unbind(2)
        weights = weights[:, None, None]
        mean = (means * weights).sum(0)
        variance = ((variances + (means - mean).square()) * weights).sum(0)
        return variance.clamp_min(_MIN_VARIANCE).sqrt()

    @dispatch.in_own_dtype
    def leave_one_out(self, batch: Encoded[Batch], cells: Tensor) -> Encoded[Tensor]:
        """The weighted mean of the mixtures' `leave_one_out`, (rows, 4, d).

        It averages log densities, so a cell looks sound only if it surprises none of the mixtures much.
        """
        mixtures, weights = self.mixtures()
        results = torch.stack([leave_one_out(mixture, batch, cells) for mixture in mixtures], 3)
        return (results * weights).sum(3)

    def _check(self) -> None:
        mixtures, _ = self.mixtures()
        check_consistent(self.logits.ndim == 2 and len(self.logits) == len(self.conveyors) and mixtures)
        widths = {part.in_features for part in (*self.conveyors, *mixtures)}
        check_consistent(widths <= {self.in_features, None})


class PrepackedBlend:
    """The kernel of `Blend`, with `weights` (B, d) for the conveyors and one weight for each mixture."""

    def __init__(
        self,
        conveyors: list[dispatch.PointKernel],
        weights: np.ndarray,
        mixtures: list[PrepackedMixture],
        mixture_weights: np.ndarray,
    ) -> None:
        self.conveyors = conveyors
        self.weights = weights
        self.mixtures = mixtures
        self.mixture_weights = mixture_weights[:, None, None]
        self.dtype = conveyors[0].dtype
        self.in_features = conveyors[0].in_features
        self.cost = sum(conveyor.cost for conveyor in conveyors)

    def std(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        of_mixtures = np.stack([mixture.moments(values, known) for mixture in self.mixtures])
        means = of_mixtures[:, :, 0]
        mean = (means * self.mixture_weights).sum(0)
        variance = ((of_mixtures[:, :, 1] + np.square(means - mean)) * self.mixture_weights).sum(0)
        return np.asarray(np.sqrt(np.maximum(variance, _MIN_VARIANCE)))

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        if len(self.conveyors) == 1:
            return self.conveyors[0].points(values, known)
        total = np.zeros_like(values)
        for conveyor, weights in zip(self.conveyors, self.weights, strict=True):
            scaling.add_weighted(total, conveyor.points(values, known), weights)
        return total


@registry.register
def _prepack(blend: Blend, box: Encoded[Tensor] | None) -> PrepackedBlend | None:
    conveyors = [registry.prepack(conveyor, box) for conveyor in blend.conveyors]
    mixtures, mixture_weights = blend.mixtures()
    if blend.variance_model is None:
        mixture_kernels = [kernel for kernel in conveyors if isinstance(kernel, PrepackedMixture)]
    else:
        mixture_kernels = [registry.prepack(blend.variance_model)]
    if None in conveyors or None in mixture_kernels or len(mixture_kernels) < len(mixtures):
        return None
    return PrepackedBlend(
        conveyors, to_array(blend.logits.softmax(0)), mixture_kernels, to_array(mixture_weights)
    )


@registry.register_gpu(Blend, "forward")
def _gpu_kernel(blend: Blend, rows: Tensor) -> Any:
    """A single conveyor's kernel reads the batch as it is, with no detour through NaN."""
    return registry.gpu_kernel(blend.conveyors[0], "_points", rows) if len(blend.conveyors) == 1 else None


def _parameters_to_buffers(modules: Iterable[nn.Module]) -> None:
    """Turn parameters that no fill depends on into buffers, so that optimisers and DDP pass them by."""
    for module in modules:
        for name, parameter in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, parameter.detach())
