"""What runs in `forward`, on torch alone: summators, converters, neurons and the calculator."""

# A saved model may name any part, and a part is known once its module has been imported.
from conveyor.nn import calculator  # noqa: F401
from conveyor.nn.paper import bases, converters, summators  # noqa: F401
from conveyor.nn.soft import converters as warps  # noqa: F401
