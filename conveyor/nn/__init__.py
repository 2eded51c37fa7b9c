"""The paper's neurons as torch modules.

A `Neuron` is a masked, normalising summator followed by n converters, and a `Conveyor` stacks neurons.
They take standardised tensors with NaN for a gap. Train them with any optimiser, or fit them in closed
form with `conveyor.fit_neurons`. A model from `conveyor.fit` is made of the same modules.
"""

from conveyor import former
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.neuron import Neuron
from conveyor.nn.paper.converters import CarlemanConverters, LinearConverters
from conveyor.nn.paper.neurons import CarlemanNeuron, LinearNeuron
from conveyor.nn.paper.summators import LinearSummator

__all__ = [
    "CarlemanConverters",
    "CarlemanNeuron",
    "Conveyor",
    "LinearConverters",
    "LinearNeuron",
    "LinearSummator",
    "Neuron",
]

former.attach()
