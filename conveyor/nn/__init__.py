"""The neurons as torch modules.

A `Neuron` is a masked, normalising summator followed by n converters, and a `Conveyor` stacks neurons.
They take standardised tensors with NaN for a gap. Train them with any optimiser, or fit them without a
gradient by `conveyor.fit_neurons`. The conveyors of a model from `conveyor.fit` are made of these modules.
"""

from conveyor import former
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.layers import CarlemanLayer
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.neuron import Neuron
from conveyor.nn.paper.converters import CarlemanConverters, LinearConverters
from conveyor.nn.paper.neurons import CarlemanNeuron, LinearNeuron
from conveyor.nn.paper.summators import LinearSummator

__all__ = [
    "CarlemanConverters",
    "CarlemanLayer",
    "CarlemanNeuron",
    "Conveyor",
    "LinearConverters",
    "LinearNeuron",
    "LinearSummator",
    "MixtureNeuron",
    "Neuron",
]

former.attach()
