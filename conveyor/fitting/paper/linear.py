"""The best line, plane or flat through rows with gaps (§1)."""

from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

import torch
from torch import Tensor

from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.regression import regression_sums, solve_columns
from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn.base.batch import Batch
from conveyor.nn.paper.converters import LinearConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import LinearSummator

T = TypeVar("T")


def principal_axes(rows: ChunkedData, count: int, offset: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The leading axes (count, n) of the known cells' products, their variances, and the means (n,).

    The paper starts at random. This start ends at the same line sooner, and at once without gaps.
    """
    counts, sums = rows.sum(lambda chunk: [chunk.known.sum(0), chunk.values.sum(0)])
    mean = sums / counts.clamp_min(1) * offset

    def products(chunk: Batch) -> list[Tensor]:
        centred = chunk.values - mean * chunk.known
        return [centred.T @ centred]

    variances, axes = torch.linalg.eigh(rows.sum(products)[0] / counts.amax().clamp_min(1))
    axes = axes.T.flip(0)[:count]
    # An eigenvector's sign is up to the library, and must not be up to rounding.
    lean = axes @ torch.arange(1, rows.width + 1, dtype=axes.dtype, device=axes.device).sin()
    return torch.where(lean[:, None] < 0, -axes, axes), variances.flip(0)[:count].clamp_min(0), mean


def line_steps(
    rows: ChunkedData, options: NeuronOptions, shrinkage: float
) -> Iterator[tuple[PaperNeuron[LinearSummator], float]]:
    """The alternating updates of §1.3, without end: each line with its functional.

        Φ = Σ_known (a_ij - t_i·y_j - b_j)² + s Σ_i |t_i Y|²

    The shrinkage term does not change when Y is made orthonormal, so every step lowers Φ.
    """
    axes, _, offsets = principal_axes(rows, options.dimensions, options.offset)
    d = len(axes)
    while True:
        neuron = PaperNeuron(LinearSummator(axes, offsets, shrinkage), LinearConverters(axes, offsets))

        def sums(chunk: Batch, neuron: PaperNeuron[LinearSummator] = neuron) -> list[Tensor]:
            chunk = neuron.pin(chunk)
            t = neuron.summator(chunk)
            features = torch.cat([t, torch.ones_like(t[:, :1])], 1)
            return [*regression_sums(features, chunk), t.T @ t, chunk.values.square().sum()]

        grams, moments, spread, total = rows.sum(sums, lambda gaps: 2 * rows.width + 4 * d * d)
        grams[:, :d, :d] += shrinkage * spread
        line = torch.cat([axes, offsets[None]]).T
        functional = total + (line * ((grams @ line[..., None])[..., 0] - 2 * moments)).sum()
        yield neuron, max(float(functional.detach()), 0.0)

        size = d + options.offset
        line = solve_columns(grams[:, :size, :size], moments[:, :size])
        axes, triangle = torch.linalg.qr(line[:d].T)
        axes = torch.where(triangle.diagonal() < 0, -axes, axes).T
        offsets = line[d] if options.offset else offsets


def until_halted(steps: Iterator[tuple[T, float]], options: NeuronOptions) -> T:
    """Follow updates until ΔΦ/Φ < ε or Φ < δ."""
    neuron, before = next(steps)
    for neuron, after in islice(steps, options.max_steps):  # noqa: B007
        if before - after <= options.tolerance * after or after < options.target:
            break
        before = after
    return neuron
