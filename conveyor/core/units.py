"""Annotations that tell which scale a tensor or a batch is on. They have no effect at run time.

    annotation      columns   a cell is
    Raw             N         in the user's units
    Standardised    n         (x - centre) / scale; constant and empty columns are left out
    Transformed     n         standardised, and then log-transformed in columns of wide range
    Encoded         d         a feature that the neurons read: the transformed numbers, and then a few
                              coordinates for each category
    Outputs         n         a transformed number or a level's logit, with the numbers first

The letters N, n and d have these meanings in all shapes, except inside a neuron. A neuron knows nothing
of tables, and calls its number of features n, as the paper does.
"""

from typing import Annotated, TypeVar

T = TypeVar("T")

Raw = Annotated[T, "in the user's units"]
Standardised = Annotated[T, "centred and scaled"]
Transformed = Annotated[T, "standardised, then log-transformed"]
Encoded = Annotated[T, "the neurons' features"]
Outputs = Annotated[T, "transformed numbers, then logits"]
