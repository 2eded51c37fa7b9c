"""Suspending mixed precision where 16 bits are not enough."""

import contextlib
from typing import Any

import torch


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context without autocast, whose 16-bit products would ruin the solves."""
    if device.type == "meta":
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)
