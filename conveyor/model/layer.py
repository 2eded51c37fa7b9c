"""A fitted model as the first layer of a network."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from conveyor.model import operations
from conveyor.model.calculator import Calculator
from conveyor.model.schema import TableSchema
from conveyor.model.types import Levels
from conveyor.model.types.grids import Grid


class Split(NamedTuple):
    """Filled rows by the kind of their columns, each kind in the table's order.

    Attributes:
        numbers: (..., numbers), standardised. An angle is two, and so is each cycle of a date.
        levels: (..., categories) in int64, each level's index, as `nn.Embedding` takes it.
        gaps: (..., columns), one for each of the table's modelled columns that was a gap, and else zero.
    """

    numbers: Tensor
    levels: Tensor
    gaps: Tensor


class _LevelColumn(NamedTuple):
    """A column of levels, with its place among the N columns and the grid of its fills."""

    type: Levels
    span: slice
    grid: Grid

    def index_in(self, filled: Tensor, gaps: Tensor) -> Tensor:
        """The level's index (..., 1), which is that of the imputer's `transform`."""
        cells = filled[..., self.span]
        indices = self.type.decode_tensor(cells, self.grid)
        # A rare grade is never the best fill, but a known cell may well have it.
        return (
            indices if self.type.width > 1 else torch.where(gaps[..., self.span], indices, cells.round())
        ).long()


class FeatureLayer(nn.Module):
    """Fills rows, standardises them, and appends the mask of their gaps. `to_module()` gives one.

        features = [(model(x) - mean) / deviation,  1 for each of the table's columns that was a gap]

    `x` is (..., `in_features`) in the user's units, with NaN for a gap or with a mask `known`. The features
    are (..., `out_features`). They have torch's default dtype until the layer is cast, whatever that of
    `x`. A constant column gives zeros.

    `FeatureLayer()` is an empty one, which takes its structure from the `state_dict` loaded into it.

    Args:
        model: is copied, and the copy is frozen. `requires_grad_()` makes it trainable.

    Attributes:
        feature_names: of the features, such as "height_m", "variety=Cox" and "height_m is a gap".
        cardinalities: the number of levels of each column that `split` gives as an index.

    Example:
        >>> layer = imputer.to_module()
        >>> numbers, levels, gaps = layer.split(imputer.to_tensor(trees))
        >>> numbers.shape[1], layer.cardinalities, gaps.shape[1]
        (5, [3, 2], 7)
    """

    output_like: Tensor

    def __init__(self, model: Calculator | None = None) -> None:
        super().__init__()
        self.model = Calculator() if model is None else copy.deepcopy(model).requires_grad_(False)
        # The model keeps float64 where it needs it, so this tensor follows the network's dtype instead.
        device = None if model is None else model.device
        self.register_buffer("output_like", torch.zeros(1, device=device), persistent=False)
        self._describe_columns()
        self.register_load_state_dict_post_hook(_after_loading)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "cardinalities" not in state:  # The pickle is of format 3.
            self._describe_columns()
            self.register_load_state_dict_post_hook(_after_loading)

    def _describe_columns(self) -> None:
        """Work out what follows from the model's table. Unlike indices, slices need no copy to a device."""
        model = self.model
        is_empty = model.columns is None
        columns = [] if is_empty else [column for column in TableSchema.of(model).columns if column.width]
        errors = [] if is_empty else model.expected_error.tolist()
        firsts = []
        numbers: list[int] = []
        self._level_columns = []
        first = 0
        for column in columns:
            firsts.append(first)
            if isinstance(column.type, Levels):
                grid = column.type.grid(rounded=False, error=errors[first])
                self._level_columns.append(
                    _LevelColumn(column.type, slice(first, first + column.width), grid)
                )
            else:
                numbers.extend(range(first, first + column.width))
            first += column.width

        self._first_columns = _as_slices(firsts)
        self._number_columns = _as_slices(numbers)
        self.in_features = first
        self.out_features = first + len(columns)
        self.cardinalities = [len(column.levels) for column in columns if isinstance(column.type, Levels)]
        self.feature_names = [name for column in columns for name in column.type.column_names(column.name)]
        self.feature_names += [f"{column.name} is a gap" for column in columns]

    def forward(self, x: Tensor, known: Tensor | None = None) -> Tensor:
        x = operations.as_input(self.model, x, known)
        parts = (self._standardised(self.model(x)), _select(x.isnan(), self._first_columns))
        return torch.cat([part.to(self.output_like.dtype) for part in parts], -1)

    def split(self, x: Tensor, known: Tensor | None = None) -> Split:
        """The filled rows as `numbers`, `levels` and `gaps`, for a network with embeddings.

        Only the numbers carry a gradient.
        """
        x = operations.as_input(self.model, x, known)
        filled = self.model(x)
        gaps = x.isnan()
        indices = [column.index_in(filled.detach(), gaps) for column in self._level_columns]
        return Split(
            numbers=_select(self._standardised(filled), self._number_columns).to(self.output_like.dtype),
            levels=torch.cat([gaps[..., :0].long(), *indices], -1),
            gaps=_select(gaps, self._first_columns).to(self.output_like.dtype),
        )

    def _standardised(self, filled: Tensor) -> Tensor:
        columns = self.model.columns
        stats = columns.stats
        return columns.scatter_active((columns.standardise_values(filled) - stats.mean) / stats.std)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"


def _after_loading(layer: FeatureLayer, _: Any) -> None:
    if layer.in_features == 0 and layer.model.columns is not None:
        layer.model.requires_grad_(False).to(layer.output_like.device)
    layer._describe_columns()


def _as_slices(indices: Iterable[int]) -> list[slice]:
    """Rising indices as slices of consecutive ones."""
    slices: list[slice] = []
    for index in indices:
        start = slices.pop().start if slices and slices[-1].stop == index else index
        slices.append(slice(start, index + 1))
    return slices


def _select(cells: Tensor, slices: list[slice]) -> Tensor:
    return torch.cat([cells[..., :0], *(cells[..., each] for each in slices)], -1)
