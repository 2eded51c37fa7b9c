"""The model: summators, converters and neurons, each in its plain torch form."""

from conveyor import former

# A saved model may name any part, and a part is known once its module has been imported.
from conveyor.nn.paper import neurons  # noqa: F401

former.attach()
