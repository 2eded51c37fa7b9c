"""The neurons' weights in the layouts that their kernels read. Importing this registers them."""

from torch import Tensor

from conveyor.nn.conveyor import Conveyor
from conveyor.nn.layers import CarlemanLayer
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.prepacked.layers import PrepackedLayers, has_kernel
from conveyor.prepacked.mixture import PrepackedMixture
from conveyor.prepacked.paper import PrepackedStack
from conveyor.runtime import registry
from conveyor.runtime.dispatch import PointKernel


@registry.register
def _paper_neuron(neuron: PaperNeuron, box: Tensor | None) -> PrepackedStack:
    return PrepackedStack([neuron], box)


@registry.register
def _mixture(neuron: MixtureNeuron, box: Tensor | None) -> PrepackedMixture | None:
    roots = neuron.summator.covariance.precision_roots()
    if roots is None or box is not None:
        return None
    return PrepackedMixture(neuron.summator, neuron.converters, roots)


@registry.register
def _conveyor(conveyor: Conveyor, box: Tensor | None) -> PointKernel | None:
    """One kernel takes the rows through a whole stack, if its neurons are of one family."""
    neurons = list(conveyor.neurons)
    if all(isinstance(neuron, PaperNeuron) for neuron in neurons):
        return PrepackedStack(neurons, box)
    if all(isinstance(neuron, CarlemanLayer) and has_kernel(neuron) for neuron in neurons):
        return PrepackedLayers(neurons)
    return registry.prepack(neurons[0], box) if len(neurons) == 1 else None
