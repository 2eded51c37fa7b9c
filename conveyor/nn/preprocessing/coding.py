"""Between a table's standardised columns and the coordinates that the neurons work in."""

from typing import Any, Self

import torch
from torch import Tensor

from conveyor.nn.base.batch import Batch
from conveyor.nn.base.module import SerializableModule, check_consistent
from conveyor.nn.preprocessing.levels import OneHotEncoding
from conveyor.nn.soft.converters import asinh


class IdentityCoding:
    """The coding of a table whose columns suit the neurons as they are.

    Three sets of columns meet in a coding: the table's n; the d coordinates inside; and n scores, which
    trees add to: the numbers as they are inside, and then a logit for each level.
    """

    levels: OneHotEncoding | None

    def __init__(self) -> None:
        self.levels = None

    def to(self, *_: Any, **__: Any) -> Self:
        return self

    def part(self) -> "Coding | None":
        """What a model keeps of it."""
        return None

    def encode(self, batch: Batch) -> Batch:
        """Rows (rows, n) in the coordinates (rows, d)."""
        return Batch(batch.values, batch.known, batch.box)

    def transform(self, x: Tensor) -> Tensor:
        """The table's columns (..., n), with the logarithm taken of those that need it."""
        return x

    def inverse_transform(self, z: Tensor) -> Tensor:
        """The inverse of `transform`."""
        return z

    def derivative(self, x: Tensor) -> Tensor:
        """That of `inverse_transform`, where it gives x."""
        return torch.ones_like(x)

    def codes(self, batch: Batch) -> Tensor:
        """Each category's level (rows, C), counted from 1, with 0 for a gap."""
        return batch.values[:, :0]

    def scores(self, points: Tensor) -> Tensor:
        """Points (rows, d) as scores (rows, n)."""
        return points

    def decode(self, scores: Tensor) -> Tensor:
        """Scores as the table's columns, (rows, n). Indicators get their chances."""
        return scores

    def deviations(self, fills: Tensor, inside: Tensor) -> Tensor:
        """The standard deviations (rows, n) of fills whose coordinates have those (rows, d) inside."""
        return inside

    def leave_one_out(self, batch: Batch, inside: Tensor) -> Tensor:
        """`SoftNeuron.leave_one_out` (rows, 4, d) for the table's columns. Those of levels mean nothing."""
        return inside

    def wanted(self, cells: Tensor) -> Tensor:
        """A mask (rows, d) of the numbers among a mask of cells (rows, n)."""
        return cells

    def unpermute(self, scores: Tensor) -> Tensor:
        """(..., n) from the scores' order to the table's."""
        return scores


class Coding(SerializableModule, IdentityCoding):
    """A category takes a few coordinates, and a column that spans orders of magnitude its logarithm.

        inside = (asinh(x / knee) - shift) / gain

    Args:
        order: (n,), the table's columns: its p numbers, then the levels of one category after another.
        logarithms: (3, p), the knee, shift and gain of each number. Without a knee it stays as it is.
        indicators: (2, n - p), what a level's column holds for a zero, and how much more for a one.
        levels: None if there are no categories.
    """

    order: Tensor
    log_parameters: Tensor
    indicator_scaling: Tensor

    def __init__(
        self,
        order: Tensor,
        log_parameters: Tensor,
        indicator_scaling: Tensor,
        levels: OneHotEncoding | None,
    ) -> None:
        super().__init__()
        self.register_buffers(
            order=order, log_parameters=log_parameters, indicator_scaling=indicator_scaling
        )
        self.levels = levels

    @property
    def numbers(self) -> int:
        return self.log_parameters.shape[1]

    @property
    def width(self) -> int:
        return self.numbers + (len(self.levels.coordinates) if self.levels else 0)

    def check(self) -> None:
        levels = len(self.levels.level_category) if self.levels else 0
        check_consistent(
            self.log_parameters.shape == (3, self.numbers) and self.indicator_scaling.shape == (2, levels)
        )
        check_consistent(sorted(self.order.tolist()) == [*range(self.numbers + levels)])

    def part(self) -> Self:
        return self

    def with_levels(self, levels: OneHotEncoding | None) -> "Coding":
        return Coding(self.order, self.log_parameters, self.indicator_scaling, levels)

    def with_indicators(self) -> "Coding":
        """With a coordinate for each level."""
        return self.with_levels(
            self.levels and OneHotEncoding(self.levels.level_category, self.levels.count)
        )

    def _for_all(self) -> Tensor:
        """`log_parameters` (3, n) for the table's columns."""
        blank = self.log_parameters.new_tensor([[0], [0], [1]]).expand(-1, self.indicator_scaling.shape[1])
        return self.unpermute(torch.cat([self.log_parameters, blank], 1))

    def transform(self, x: Tensor) -> Tensor:
        return _inward(x, self._for_all())

    def inverse_transform(self, z: Tensor) -> Tensor:
        return _outward(z, self._for_all())

    def derivative(self, x: Tensor) -> Tensor:
        return _slope(x, self._for_all())

    def one_hot(self, batch: Batch) -> Tensor:
        """The levels as zeros and ones, (rows, n - p), with zeros for a gap."""
        levels, (zero, span) = self.order[self.numbers :], self.indicator_scaling
        return (batch.values[:, levels] - zero) / span * batch.known[:, levels]

    def encode(self, batch: Batch) -> Batch:
        numbers = self.order[: self.numbers]
        known = batch.known[:, numbers]
        values, box = _inward(batch.values[:, numbers], self.log_parameters) * known, batch.box
        if box is not None:
            box = box[..., numbers]
            box = torch.where(box.isfinite(), _inward(box.nan_to_num(0, 0, 0), self.log_parameters), box)
        if self.levels is None:
            return Batch(values, known, box)
        hot = self.one_hot(batch)
        # No one among its indicators is no level that the fit has seen.
        present = (self.levels.total(hot) > 0.5).to(known.dtype)[:, self.levels.coordinates]
        if box is not None:
            free = torch.full_like(present, torch.inf)
            box = torch.cat([box, torch.stack([-free, free], 1)], 2)
        return Batch(
            torch.cat([values, self.levels.embed(hot) * present], 1), torch.cat([known, present], 1), box
        )

    def codes(self, batch: Batch) -> Tensor:
        return self.levels.codes(self.one_hot(batch)) if self.levels else super().codes(batch)

    def scores(self, points: Tensor) -> Tensor:
        if self.levels is None:
            return points
        return torch.cat([points[:, : self.numbers], self.levels.logits(points[:, self.numbers :])], 1)

    def decode(self, scores: Tensor) -> Tensor:
        columns = [_outward(scores[:, : self.numbers], self.log_parameters)]
        if self.levels:
            zero, span = self.indicator_scaling
            columns.append(zero + span * self.levels.chances(scores[:, self.numbers :]))
        return self.unpermute(torch.cat(columns, 1))

    def deviations(self, fills: Tensor, inside: Tensor) -> Tensor:
        (zero, span), fills = self.indicator_scaling, fills[:, self.order]
        chances = (fills[:, self.numbers :] - zero) / span
        of_levels = span * (chances * (1 - chances)).clamp_min(1e-6).sqrt()
        of_numbers = inside[:, : self.numbers] * _slope(fills[:, : self.numbers], self.log_parameters)
        return self.unpermute(torch.cat([of_numbers, of_levels], 1))

    def leave_one_out(self, batch: Batch, inside: Tensor) -> Tensor:
        means, deviations, log_density, log_marginal = inside[..., : self.numbers].unbind(1)
        slope = _slope(batch.values[:, self.order[: self.numbers]], self.log_parameters)
        densities = (log_density - slope.log(), log_marginal - slope.log())
        four = [_outward(means, self.log_parameters), deviations * slope, *densities]
        return self.unpermute(
            torch.nn.functional.pad(torch.stack(four, 1), (0, self.indicator_scaling.shape[1]))
        )

    def wanted(self, cells: Tensor) -> Tensor:
        return torch.nn.functional.pad(cells[:, self.order[: self.numbers]], (0, self.width - self.numbers))

    def unpermute(self, scores: Tensor) -> Tensor:
        columns = torch.arange(len(self.order), device=scores.device)
        return scores[..., torch.zeros_like(columns).scatter(0, self.order, columns)]


def _inward(x: Tensor, log_parameters: Tensor) -> Tensor:
    knee, shift, gain = log_parameters
    return torch.where(knee > 0, (asinh(x / torch.where(knee > 0, knee, 1)) - shift) / gain, x)


def _outward(z: Tensor, log_parameters: Tensor) -> Tensor:
    knee, shift, gain = log_parameters
    growth = (z * gain + shift).clamp(-60, 60).exp()
    return torch.where(knee > 0, knee * (growth - 1 / growth) / 2, z)


def _slope(x: Tensor, log_parameters: Tensor) -> Tensor:
    knee, _, gain = log_parameters
    return torch.where(knee > 0, gain * (x.square() + knee.square() + 1e-30).sqrt(), 1)
