"""The model: summators, converters, neurons and the calculator, each in its plain torch form."""

# A saved model may name any part, and a part is known once its module has been imported.
from conveyor.nn import calculator  # noqa: F401
from conveyor.nn.paper import neuron  # noqa: F401
