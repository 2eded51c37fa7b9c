"""What runs in `forward`, on torch alone: summators, converters, neurons and the calculator."""

# A saved model may name any part, and a part is known once its module has been imported.
from conveyor.nn import bases, calculator, converters, summators, warp  # noqa: F401
