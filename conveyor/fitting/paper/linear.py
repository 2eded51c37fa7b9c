"""Fitting the linear neuron (§1): the best line, plane or flat through rows with gaps."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import TypeVar

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.regression import regression_sums, solve_columns, with_fixed_signs
from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn.neuron import pin
from conveyor.nn.paper.converters import LinearConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import LinearSummator, Summator

T = TypeVar("T")


def fit_line(rows: ChunkedData, options: NeuronOptions, shrinkage: float) -> PaperNeuron[Summator]:
    """The linear neuron, by alternating least squares."""
    return until_converged(line_steps(rows, options, shrinkage), options)


def principal_axes(rows: ChunkedData, count: int, offset: bool) -> tuple[Tensor, Tensor, Tensor]:
    """PCA after mean imputation: the leading axes (count, n), their variances, and the means (n,).

    The paper starts at random. From this start the same line is reached sooner, and at once without gaps.

    Args:
        offset: False takes the means as zero.
    """
    counts, sums = rows.sum(lambda chunk: [chunk.known.sum(0), chunk.values.sum(0)])
    mean = sums / counts.clamp_min(1) * offset

    def scatter_matrix(chunk: Batch) -> list[Tensor]:
        centred = chunk.values - mean * chunk.known
        return [centred.T @ centred]

    (scatter,) = rows.sum(scatter_matrix)
    variances, eigenvectors = torch.linalg.eigh(scatter / counts.amax().clamp_min(1))
    axes = with_fixed_signs(eigenvectors.T.flip(0)[:count])
    return axes, variances.flip(0)[:count].clamp_min(0), mean


def line_steps(
    rows: ChunkedData, options: NeuronOptions, shrinkage: float
) -> Iterator[tuple[PaperNeuron[LinearSummator], float]]:
    """The alternating updates of §1.3, without end: each line with its loss.

        Φ = Σ_known (a_ij - t_i·y_j - b_j)² + s Σ_i |t_i Y|²

    The shrinkage term does not change when Y is made orthonormal, so every step lowers Φ.
    """
    axes, _, offsets = principal_axes(rows, options.dimensions, options.offset)
    d = len(axes)
    n_unknowns = d + 1 if options.offset else d
    while True:
        summator = LinearSummator.from_weights(axes, offsets, shrinkage)
        neuron = PaperNeuron.from_weights(summator, LinearConverters.from_weights(axes, offsets))
        grams, moments, position_gram, sum_of_squares = rows.sum(
            partial(_normal_equations, neuron), lambda gaps: 2 * rows.width + 4 * d * d
        )
        grams[:, :d, :d] += shrinkage * position_gram
        weights = torch.cat([axes, offsets[None]]).T
        loss = sum_of_squares + (weights * ((grams @ weights[..., None])[..., 0] - 2 * moments)).sum()
        yield neuron, max(float(loss.detach()), 0.0)

        solution = solve_columns(grams[:, :n_unknowns, :n_unknowns], moments[:, :n_unknowns])
        q, r = torch.linalg.qr(solution[:d].T)
        axes = torch.where(r.diagonal() < 0, -q, q).T
        if options.offset:
            offsets = solution[d]


def _normal_equations(neuron: PaperNeuron[LinearSummator], chunk: Batch) -> list[Tensor]:
    """The sums for each column's regression on (t, 1), followed by Σ t tᵀ and Σ a²."""
    chunk = pin(neuron, chunk)
    t = neuron.summator.project(chunk)
    regressors = torch.cat([t, torch.ones_like(t[:, :1])], 1)
    return [*regression_sums(regressors, chunk), t.T @ t, chunk.values.square().sum()]


def until_converged(steps: Iterator[tuple[T, float]], options: NeuronOptions) -> T:
    """The first of some neurons, each given with its loss Φ, at which ΔΦ / Φ < ε or Φ < δ."""
    neuron, previous_loss = next(steps)
    for neuron, loss in islice(steps, options.max_steps):  # noqa: B007
        if previous_loss - loss <= options.tolerance * loss or loss < options.target:
            break
        previous_loss = loss
    return neuron
