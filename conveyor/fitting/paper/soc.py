"""Fitting a self-organising curve (§4), which is an elastic principal curve."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.fitting.base.elastic import Elasticity
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.linear import principal_axes, until_converged
from conveyor.fitting.paper.quasilinear import basis_for, smooth, straight_converters
from conveyor.nn.neuron import pin
from conveyor.nn.paper.bases import Hats
from conveyor.nn.paper.converters import CurveConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import BrokenLineSummator
from conveyor.runtime.dispatch import memory_per_row

BrokenLine = PaperNeuron[BrokenLineSummator]

_MAX_POLYNOMIAL_TERMS = 8


def self_organise(rows: ChunkedData, options: NeuronOptions, shrinkage: float) -> BrokenLine:
    """A soc neuron: a broken line that is refined (§4.4), annealed (§4.3) and smoothed (§4.5.1)."""
    axes, variances, mean = principal_axes(rows, 2, offset=True)
    arms = axes * variances.sqrt()[:, None]
    nodes = mean + (torch.cat([arms, -arms]) if options.closed else torch.stack([-arms[0], arms[0]]))
    default_nodes = _default_nodes(rows, options.closed)
    max_nodes = options.nodes or default_nodes

    neuron = _anneal(rows, nodes, options, shrinkage)
    while len(neuron.summator.nodes) < max_nodes:
        neuron = _anneal(
            rows, refine(neuron.summator.nodes.detach(), max_nodes, options), options, shrinkage
        )
    return neuron if options.converters == "broken_line" else _smoothed(rows, neuron, mean, options)


def broken_line(nodes: Tensor, closed: bool, shrinkage: float) -> BrokenLine:
    """The neuron whose curve is the broken line through these nodes (m, n)."""
    vertices = torch.cat([nodes, nodes[:1]]) if closed else nodes
    converters = CurveConverters.from_weights(
        slopes=torch.zeros_like(nodes[:1]),
        offsets=torch.zeros_like(nodes[0]),
        coefficients=vertices,
        middle=nodes.new_zeros(1),
        radius=nodes.new_ones(1),
        basis=Hats(len(vertices)),
        smoothing=0.0,
    )
    return PaperNeuron.from_weights(BrokenLineSummator(nodes, closed, shrinkage), converters)


def elastic_steps(
    rows: ChunkedData, nodes: Tensor, options: NeuronOptions, shrinkage: float
) -> Iterator[tuple[BrokenLine, float]]:
    """The updates of §4.1, which are k-means with an elastic penalty, without end: each line with its loss.

        D = D₁ / rows + λ h⁻¹ D₂ + μ h⁻³ D₃,    h = 1 / segments

    The powers of h make the penalties ∫ y'² and ∫ y''², so a finer grid is no softer.
    """
    n_segments = _count_segments(nodes, options.closed)
    elasticity = Elasticity(
        options.stretching * n_segments, options.bending * n_segments**3, options.closed
    )
    while True:
        neuron = broken_line(nodes, options.closed, shrinkage)
        weights, sums, squared_error, n_rows = rows.sum(
            partial(_cluster_sums, neuron), memory_per_row(neuron)
        )
        n_rows = n_rows.clamp_min(1)
        yield neuron, float(squared_error / n_rows + elasticity.energy(nodes))
        nodes = elasticity.solve(weights / n_rows, sums / n_rows)


def refine(nodes: Tensor, max_nodes: int, options: NeuronOptions) -> Tensor:
    """The nodes after halving all segments, or those longer than the mean, the longest first."""
    next_nodes = nodes.roll(-1, 0)
    lengths = (next_nodes - nodes).norm(dim=1)[: _count_segments(nodes, options.closed)]
    # Equal lengths are common, and rounding must not choose among them.
    relative_lengths = (lengths / lengths.mean().clamp_min(1e-12)).round(decimals=6)
    n_halved = len(lengths) if options.split == "all" else max(1, int((relative_lengths >= 1).sum()))
    halved = relative_lengths.argsort(descending=True, stable=True)[: min(n_halved, max_nodes - len(nodes))]
    midpoints = (nodes + next_nodes)[halved] / 2
    positions = torch.cat([torch.arange(len(nodes), device=nodes.device), halved + 0.5])
    return torch.cat([nodes, midpoints])[positions.argsort()]


def _count_segments(nodes: Tensor, closed: bool) -> int:
    return len(nodes) if closed else len(nodes) - 1


def _default_nodes(rows: ChunkedData, closed: bool) -> int:
    """The nodes for a number of segments near √rows that is a power of two from 4 to 64."""
    (n_rows,) = rows.sum(lambda chunk: [torch.ones_like(chunk.values[:, 0]).sum()])
    exponent = round(math.log2(float(n_rows) + 1) / 2 + 0.25)
    n_segments: int = 2 ** min(max(exponent, 2), 6)
    return n_segments if closed else n_segments + 1


def _cluster_sums(neuron: BrokenLine, chunk: Batch) -> list[Tensor]:
    """The weights and sums (m, n) of each node's nearest rows, their squared error and count."""
    chunk = pin(neuron, chunk)
    nearest, distances = neuron.summator.nearest(chunk)
    zeros = torch.zeros_like(neuron.summator.nodes)
    return [
        zeros.index_add(0, nearest, neuron.summator.cell_weights(chunk)),
        zeros.index_add(0, nearest, chunk.values),
        distances.sum() + chunk.values.square().sum(),
        torch.ones_like(distances).sum(),
    ]


def _anneal(rows: ChunkedData, nodes: Tensor, options: NeuronOptions, shrinkage: float) -> BrokenLine:
    """The broken line from these nodes, fitted at a falling stiffness."""
    for stiffness in sorted({options.annealing, math.sqrt(options.annealing), 1.0}, reverse=True):
        stiff_options = replace(
            options,
            stretching=options.stretching * math.sqrt(stiffness),
            bending=options.bending * stiffness,
            tolerance=10 * options.tolerance,
        )
        neuron = until_converged(elastic_steps(rows, nodes, stiff_options, shrinkage), stiff_options)
        nodes = neuron.summator.nodes.detach()
    return neuron


def _smoothed(rows: ChunkedData, neuron: BrokenLine, mean: Tensor, options: NeuronOptions) -> BrokenLine:
    """The neuron with a smooth curve in the place of its broken line's converters."""
    size = len(neuron.converters.coefficients)  # type: ignore[arg-type]
    if options.converters == "polynomial":
        size = min(size, _MAX_POLYNOMIAL_TERMS)
    elif options.converters == "spline":
        size += 2
    basis = basis_for(options, size)
    straight = straight_converters(
        neuron.converters.slopes, mean, mean.new_zeros(1), mean.new_ones(1), basis
    )
    # Along a winding curve t runs faster than along a line, and f'' grows with that speed squared.
    options = replace(options, smoothing=options.smoothing * min(1, 6 / size) ** 4)
    return PaperNeuron.from_weights(
        neuron.summator, smooth(rows, neuron, straight, options, options.closed)
    )
