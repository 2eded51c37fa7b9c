"""The GPU kernels of conveyors, which take rows through all the neurons at once.

Importing this module registers them. Triton is imported only when a kernel runs.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.layers import CarlemanLayer
from conveyor.nn.paper.bases import Carleman
from conveyor.nn.paper.converters import CurveConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import LinearSummator, ridge_of
from conveyor.prepacked.layers import has_kernel
from conveyor.runtime import gpu, registry
from conveyor.runtime.precision import product_precision, within_range_of_products

MAX_LAYER_FEATURES = 128
"""With more, a linear step's matrix would not fit into a GPU's shared memory."""

MAX_PAPER_FEATURES = 2048
"""With more, one row would not fit into the registers."""

_MAX_PAPER_DIMENSIONS = 3


class _FusedStack:
    """What the kernels of both families share. They implement `GpuKernel` for `Conveyor._points`."""

    tensors: Sequence[Tensor]

    def __call__(self, batch: Batch) -> Tensor:
        weights = torch.cat([tensor.reshape(-1) for tensor in self.tensors])
        values = within_range_of_products(batch.values)
        return self._launch(values.contiguous(), batch.known.contiguous(), weights)

    def _launch(self, values: Tensor, known: Tensor, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def trial(self, torch_form: Callable[..., Any], like: Tensor) -> tuple[Tensor, Tensor]:
        cells, gaps = gpu.trial_rows(like.shape[1], like)
        batch = Batch.complete(cells).hide(gaps)
        return self(batch) * gaps, torch_form(batch) * gaps


class FusedLayers(_FusedStack):
    """The GPU kernel of Carleman layers. See `kernels.gpu.layers` for the tensors."""

    def __init__(self, layers: Sequence[CarlemanLayer]) -> None:
        self.tensors = [tensor for layer in layers for tensor in _layer_tensors(layer)]
        self.sizes = tuple((len(layer.linear_steps), layer.width) for layer in layers)
        self.floors = tuple(layer.summator.min_norm for layer in layers)

    def _launch(self, values: Tensor, known: Tensor, weights: Tensor) -> Tensor:
        from conveyor.kernels.gpu import layers

        sizes = gpu.constant(self.sizes, torch.int32, values.device)
        floors = gpu.constant(self.floors, values.dtype, values.device)
        return layers.run(values, known, weights, sizes, floors, product_precision(values.device))


def _layer_tensors(layer: CarlemanLayer) -> Iterator[Tensor]:
    for step in (*layer.linear_steps, layer.shortcut):
        yield from (step.weights, step.offsets)
    summator = layer.summator
    yield from (summator.weights, summator.total_weights, summator.bias, layer.converters.coefficients)


class FusedPaperNeurons(_FusedStack):
    """The GPU kernel of linear and quasilinear neurons. See `kernels.gpu.paper` for the tensors."""

    def __init__(self, neurons: Sequence[PaperNeuron[LinearSummator]]) -> None:
        self.tensors = tensors = list[Tensor]()
        sizes = []
        constants = []
        for neuron in neurons:
            summator = neuron.summator
            converters = neuron.converters
            tensors += [summator.weights, summator.thresholds, converters.slopes, converters.offsets]
            if isinstance(converters, CurveConverters) and isinstance(converters.basis, Carleman):
                basis = converters.basis
                tensors += [converters.coefficients, converters.middle, converters.radius]
                tensors += [basis.nodes, basis.norms]
                sizes.append((summator.dimensions, basis.size, len(converters.coefficients)))
                constants.append((ridge_of(summator), basis.band / 2))
            else:
                sizes.append((summator.dimensions, 0, 0))
                constants.append((ridge_of(summator), 0.0))
        self.sizes = tuple(sizes)
        self.constants = tuple(constants)

    def _launch(self, values: Tensor, known: Tensor, weights: Tensor) -> Tensor:
        from conveyor.kernels.gpu import paper

        sizes = gpu.constant(self.sizes, torch.int32, values.device)
        constants = gpu.constant(self.constants, values.dtype, values.device)
        has_surfaces = any(dimensions > 1 for dimensions, _, _ in self.sizes)
        return paper.run(values, known, weights, sizes, constants, has_surfaces)


def _is_linear_or_carleman(neuron: object) -> bool:
    if not (isinstance(neuron, PaperNeuron) and isinstance(neuron.summator, LinearSummator)):
        return False
    converters = neuron.converters
    has_other_basis = isinstance(converters, CurveConverters) and not isinstance(converters.basis, Carleman)
    return not has_other_basis and neuron.summator.dimensions <= _MAX_PAPER_DIMENSIONS


@registry.register_gpu(Conveyor, "_points")
def _gpu_kernel(conveyor: Conveyor[Any], rows: Tensor) -> _FusedStack | None:
    neurons = list(conveyor)
    n = rows.shape[1]
    kernel: _FusedStack
    if all(isinstance(neuron, CarlemanLayer) and has_kernel(neuron) for neuron in neurons):
        if n > MAX_LAYER_FEATURES or rows.dtype != torch.float32:
            return None
        kernel = FusedLayers(neurons)
    elif n <= MAX_PAPER_FEATURES and all(map(_is_linear_or_carleman, neurons)):
        kernel = FusedPaperNeurons(neurons)
    else:
        return None
    has_one_dtype = all(tensor.dtype == rows.dtype for tensor in kernel.tensors)
    return kernel if has_one_dtype and n == conveyor.in_features else None
