"""The registry that gives a module's prepacked form: its weights in the layout that its kernel reads.

A module knows nothing of its kernel. The code that has one registers it here, by the module's class.
"""

import functools
import importlib
from typing import Any

from torch import Tensor, nn


@functools.singledispatch
def _prepack_by_class(module: nn.Module, box: Tensor | None) -> Any:
    return None


register = _prepack_by_class.register
"""Decorates a function of a module and a box, whose annotation names the module's class."""


def prepack(module: nn.Module, box: Tensor | None = None) -> Any:
    """The module's prepacked form, if it has one, for rows that all have this box (2, n) or none."""
    # The neurons' forms lie above the neurons, so nothing that a user of `conveyor.nn` imports loads them.
    importlib.import_module("conveyor.prepacked")
    return _prepack_by_class(module, box)
