"""Feature encoding: between a table's standardised columns and the features that the neurons read.

Three layouts meet here:

    columns     (rows, n)   the table's standardised columns, with one indicator for each level
    features    (rows, d)   the p transformed numbers, and then a few coordinates for each category
    outputs     (rows, n)   the p transformed numbers, and then a logit for each level. Trees add to these.
"""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from conveyor.core.batch import Batch
from conveyor.core.linalg import asinh
from conveyor.core.module import SerializableModule, check_consistent
from conveyor.core.units import Encoded, Outputs, Standardised, Transformed
from conveyor.kernels.coding import MAX_EXPONENT
from conveyor.model.preprocessing.levels import OneHotEncoding
from conveyor.runtime import dispatch


class IdentityCoding:
    """The coding of a table without categories or logarithms, whose three layouts are all the same."""

    levels: OneHotEncoding | None

    def __init__(self) -> None:
        self.levels = None

    def to(self, *args: Any, **kwargs: Any) -> Self:
        return self

    def stored(self) -> "Coding | None":
        """The module that a model stores for this coding."""
        return None

    def transform(self, x: Standardised[Tensor]) -> Transformed[Tensor]:
        """The columns (..., n), log-transformed where they have a wide range."""
        return x

    def inverse_transform(self, z: Transformed[Tensor]) -> Standardised[Tensor]:
        return z

    def derivative(self, x: Standardised[Tensor]) -> Tensor:
        """The derivative dx/dz of `inverse_transform`, where it gives x."""
        return torch.ones_like(x)

    def encode(self, batch: Standardised[Batch]) -> Encoded[Batch]:
        """Columns as features."""
        return batch

    def encode_mask(self, cells: Tensor) -> Tensor:
        """A mask of cells (rows, n) as one of features (rows, d), which is false for the categories."""
        return cells

    def level_codes(self, batch: Standardised[Batch]) -> Tensor:
        """Each category's level (rows, C), counted from 1, with 0 for a gap."""
        return batch.values[:, :0]

    def to_outputs(self, points: Encoded[Tensor]) -> Outputs[Tensor]:
        """Filled features as outputs."""
        return points

    def decode_outputs(self, outputs: Outputs[Tensor]) -> Standardised[Tensor]:
        """Outputs as columns. A category's indicators get the probabilities of its levels."""
        return outputs

    def decode(self, points: Encoded[Tensor]) -> Standardised[Tensor]:
        """Filled features as columns."""
        return self.decode_outputs(self.to_outputs(points))

    def decode_std(self, fills: Standardised[Tensor], std: Encoded[Tensor]) -> Standardised[Tensor]:
        """The standard deviations of fills, by the delta method for numbers and √(p (1 - p)) for levels."""
        return std

    def decode_leave_one_out(
        self, batch: Standardised[Batch], results: Encoded[Tensor]
    ) -> Standardised[Tensor]:
        """A mixture's `leave_one_out` (rows, 4, d) as (rows, 4, n). The levels' entries mean nothing."""
        return results

    def unpermute(self, outputs: Tensor) -> Tensor:
        """A tensor (..., n) from the order of the outputs to that of the columns."""
        return outputs

    def feature_columns(self, n_columns: int) -> list[int]:
        """For each feature, its column, or the first column of its category."""
        return list(range(n_columns))


class Coding(SerializableModule, IdentityCoding):
    """A log transform for the numbers of wide range, and a few coordinates for each category.

        z = (asinh(x / scale) - shift) / gain

    The asinh is a logarithm for large x that also takes zero and negative values.

    Args:
        order: (n,), the columns in the order of the outputs: the p numbers, then the levels by category.
        log_parameters: (3, p), the scale, shift and gain of each number. A scale of zero leaves it as it
            is.
        indicator_scaling: (2, n - p), a standardised indicator's value for a zero, and its step to a one.
        levels: the encoding of the categories, or None if there are none.
    """

    order: Tensor
    log_parameters: Tensor
    indicator_scaling: Tensor

    _integer_tensors: ClassVar = {"order": torch.int64}

    def __init__(
        self,
        order: Tensor,
        log_parameters: Tensor,
        indicator_scaling: Tensor,
        levels: OneHotEncoding | None,
    ) -> None:
        super().__init__()
        self._register_buffers(
            order=order, log_parameters=log_parameters, indicator_scaling=indicator_scaling
        )
        self.levels = levels

    @property
    def n_numbers(self) -> int:
        return self.log_parameters.shape[1]

    @property
    def n_levels(self) -> int:
        return self.indicator_scaling.shape[1]

    @property
    def n_features(self) -> int:
        return self.n_numbers + (len(self.levels.feature_categories()) if self.levels else 0)

    def stored(self) -> Self:
        return self

    def with_levels(self, levels: OneHotEncoding | None) -> "Coding":
        """This coding with another encoding of the categories."""
        return Coding(self.order, self.log_parameters, self.indicator_scaling, levels)

    def transform(self, x: Standardised[Tensor]) -> Transformed[Tensor]:
        numbers = self.order[: self.n_numbers]
        return x.index_copy(-1, numbers, _log_transform(x[..., numbers], self.log_parameters))

    def inverse_transform(self, z: Transformed[Tensor]) -> Standardised[Tensor]:
        return _inverse_log_transform(z, self.log_parameters_by_column())

    def derivative(self, x: Standardised[Tensor]) -> Tensor:
        return _derivative(x, self.log_parameters_by_column())

    def log_parameters_by_column(self) -> Tensor:
        """`log_parameters` as (3, n), in the order of the columns."""
        of_levels = pad(self.log_parameters.new_zeros(2, self.n_levels), (0, 0, 0, 1), value=1.0)
        return self.unpermute(torch.cat([self.log_parameters, of_levels], 1))

    def one_hot(self, batch: Standardised[Batch]) -> Tensor:
        """The levels as zeros and ones, (rows, n - p), with zeros for a gap."""
        columns = self.order[self.n_numbers :]
        zero, step = self.indicator_scaling
        return (batch.values[:, columns] - zero) / step * batch.known[:, columns]

    @dispatch.with_gpu_kernel
    def encode(self, batch: Standardised[Batch]) -> Encoded[Batch]:
        numbers = self._encode_numbers(batch)
        if self.levels is None:
            return numbers
        one_hot = self.one_hot(batch)
        # A category whose indicators are all zero has a level that the fit has not seen, which is a gap.
        has_level = (self.levels.sum_by_category(one_hot) > 0.5).to(numbers.known.dtype)
        known = has_level[:, self.levels.feature_categories()]
        box = numbers.box
        if box is not None:
            infinity = torch.full_like(known, torch.inf)
            box = torch.cat([box, torch.stack([-infinity, infinity], 1)], 2)
        values = torch.cat([numbers.values, self.levels.embed(one_hot) * known], 1)
        return Batch(values, torch.cat([numbers.known, known], 1), box)

    def _encode_numbers(self, batch: Standardised[Batch]) -> Batch:
        columns = self.order[: self.n_numbers]
        known = batch.known[:, columns]
        values = _log_transform(batch.values[:, columns], self.log_parameters) * known
        if batch.box is None:
            return Batch(values, known)
        box = batch.box[..., columns]
        finite_box = _log_transform(box.nan_to_num(0, 0, 0), self.log_parameters)
        return Batch(values, known, torch.where(box.isfinite(), finite_box, box))

    def encode_mask(self, cells: Tensor) -> Tensor:
        return pad(cells[:, self.order[: self.n_numbers]], (0, self.n_features - self.n_numbers))

    def level_codes(self, batch: Standardised[Batch]) -> Tensor:
        return self.levels.codes(self.one_hot(batch)) if self.levels else super().level_codes(batch)

    def to_outputs(self, points: Encoded[Tensor]) -> Outputs[Tensor]:
        if self.levels is None:
            return points
        return torch.cat([points[:, : self.n_numbers], self.levels.logits(points[:, self.n_numbers :])], 1)

    def decode_outputs(self, outputs: Outputs[Tensor]) -> Standardised[Tensor]:
        columns = [_inverse_log_transform(outputs[:, : self.n_numbers], self.log_parameters)]
        if self.levels:
            zero, step = self.indicator_scaling
            columns.append(zero + step * self.levels.probabilities(outputs[:, self.n_numbers :]))
        return self.unpermute(torch.cat(columns, 1))

    @dispatch.with_gpu_kernel
    def decode(self, points: Encoded[Tensor]) -> Standardised[Tensor]:
        return super().decode(points)

    def decode_std(self, fills: Standardised[Tensor], std: Encoded[Tensor]) -> Standardised[Tensor]:
        p = self.n_numbers
        fills = fills[:, self.order]
        zero, step = self.indicator_scaling
        probabilities = (fills[:, p:] - zero) / step
        of_levels = step * (probabilities * (1 - probabilities)).clamp_min(1e-6).sqrt()
        of_numbers = std[:, :p] * _derivative(fills[:, :p], self.log_parameters)
        return self.unpermute(torch.cat([of_numbers, of_levels], 1))

    def decode_leave_one_out(
        self, batch: Standardised[Batch], results: Encoded[Tensor]
    ) -> Standardised[Tensor]:
        mean, std, log_density, log_marginal = results[..., : self.n_numbers].unbind(1)
        derivative = _derivative(batch.values[:, self.order[: self.n_numbers]], self.log_parameters)
        decoded = [
            _inverse_log_transform(mean, self.log_parameters),
            std * derivative,
            log_density - derivative.log(),
            log_marginal - derivative.log(),
        ]
        return self.unpermute(pad(torch.stack(decoded, 1), (0, self.n_levels)))

    def unpermute(self, outputs: Tensor) -> Tensor:
        positions = torch.arange(len(self.order), device=outputs.device)
        inverse_order = torch.zeros_like(positions).scatter(0, self.order, positions)
        return outputs[..., inverse_order]

    def feature_columns(self, n_columns: int) -> list[int]:
        columns = self.order[: self.n_numbers].tolist()
        if self.levels is None:
            return columns
        first_levels = torch.searchsorted(self.levels.level_category, self.levels.feature_categories())
        return columns + self.order[self.n_numbers + first_levels].tolist()

    def extra_repr(self) -> str:
        return f"columns={len(self.order)}, features={self.n_features}"

    def _check(self) -> None:
        n_levels = len(self.levels.level_category) if self.levels else 0
        check_consistent(self.log_parameters.shape == (3, self.n_numbers))
        check_consistent(self.indicator_scaling.shape == (2, n_levels))
        check_consistent(sorted(self.order.tolist()) == [*range(self.n_numbers + n_levels)])


def _log_transform(x: Tensor, parameters: Tensor) -> Tensor:
    scale, shift, gain = parameters
    is_logarithmic = scale > 0
    z = (asinh(x / torch.where(is_logarithmic, scale, 1)) - shift) / gain
    return torch.where(is_logarithmic, z, x)


def _inverse_log_transform(z: Tensor, parameters: Tensor) -> Tensor:
    scale, shift, gain = parameters
    exponent = (z * gain + shift).clamp(-MAX_EXPONENT, MAX_EXPONENT)
    # The gradient of 1 / exp would overflow, and turn to NaN also in the columns without a logarithm.
    return torch.where(scale > 0, scale * (exponent.exp() - (-exponent).exp()) / 2, z)


def _derivative(x: Tensor, parameters: Tensor) -> Tensor:
    scale, _, gain = parameters
    return torch.where(scale > 0, gain * (x.square() + scale.square() + 1e-30).sqrt(), 1)
