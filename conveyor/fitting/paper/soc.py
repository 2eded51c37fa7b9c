"""Self-organising curves (§4): the elastic broken line, annealed and refined by the cascade."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from conveyor.fitting.base.elastic import elastic_energy, solve_elastic
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.paper.linear import principal_axes, until_halted
from conveyor.fitting.paper.quasilinear import basis_for, flat_curve, smooth
from conveyor.nn.base.batch import Batch
from conveyor.nn.paper.bases import Hats
from conveyor.nn.paper.converters import CurveConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import BrokenLineSummator


def broken_line(nodes: Tensor, closed: bool, shrinkage: float) -> PaperNeuron[BrokenLineSummator]:
    """The neuron whose curve is the broken line itself."""
    apexes = torch.cat([nodes, nodes[:1]]) if closed else nodes
    zeros, one = torch.zeros_like(nodes[:1]), nodes.new_ones(1)
    converters = CurveConverters(zeros, zeros[0], apexes, one - 1, one, Hats(len(apexes)), 0.0)
    return PaperNeuron(BrokenLineSummator(nodes, closed, shrinkage), converters)


def elastic_steps(
    rows: ChunkedData, nodes: Tensor, options: NeuronOptions, shrinkage: float
) -> Iterator[tuple[PaperNeuron[BrokenLineSummator], float]]:
    """Kernels, taxons, kernels (§4.1), without end: each broken line with its functional.

        D = D₁ / rows + λ h⁻¹ D₂ + μ h⁻³ D₃,    h = 1 / segments

    The powers of h make the penalties ∫ y'² and ∫ y''², so a finer grid is no softer.
    """
    segments = len(nodes) - (not options.closed)
    moduli = (options.stretching * segments, options.bending * segments**3, options.closed)
    while True:
        neuron = broken_line(nodes, options.closed, shrinkage)

        def sums(chunk: Batch, neuron: PaperNeuron[BrokenLineSummator] = neuron) -> list[Tensor]:
            chunk = neuron.pin(chunk)
            taxon, distance = neuron.summator.nearest(chunk)
            zeros = torch.zeros_like(neuron.summator.nodes)
            return [
                zeros.index_add(0, taxon, neuron.summator.cell_weights(chunk)),
                zeros.index_add(0, taxon, chunk.values),
                distance.sum() + chunk.values.square().sum(),
                torch.ones_like(distance).sum(),
            ]

        weights, totals, misfit, count = rows.sum(sums, neuron.memory_per_row)
        count = count.clamp_min(1)
        yield neuron, float(misfit / count + elastic_energy(nodes, *moduli))
        nodes = solve_elastic(weights / count, totals / count, *moduli)


def refine(nodes: Tensor, most: int, options: NeuronOptions) -> Tensor:
    """Halve all segments, or those longer than the mean, up to `most` nodes, the longest first."""
    following = nodes.roll(-1, 0)
    lengths = (following - nodes).norm(dim=1)[: len(nodes) - (not options.closed)]
    # Equal lengths are common, and rounding must not choose among them.
    lengths = (lengths / lengths.mean().clamp_min(1e-12)).round(decimals=6)
    count = len(lengths) if options.split == "all" else max(1, int((lengths >= 1).sum()))
    halved = lengths.argsort(descending=True, stable=True)[: min(count, most - len(nodes))]
    places = torch.cat([torch.arange(len(nodes), device=nodes.device), halved + 0.5])
    return torch.cat([nodes, (nodes + following)[halved] / 2])[places.argsort()]


def self_organise(
    rows: ChunkedData, options: NeuronOptions, shrinkage: float
) -> PaperNeuron[BrokenLineSummator]:
    """A soc neuron: the cascade of §4.4, annealed at each level (§4.3), then smoothed (§4.5.1)."""
    axes, variances, mean = principal_axes(rows, 2, offset=True)
    arms = axes * variances.sqrt()[:, None]
    nodes = mean + (torch.cat([arms, -arms]) if options.closed else torch.stack([-arms[0], arms[0]]))
    (count,) = rows.sum(lambda chunk: [torch.ones_like(chunk.values[:, 0]).sum()])
    usual = 2 ** min(max(round(math.log2(float(count) + 1) / 2 + 0.25), 2), 6) + (not options.closed)
    most = max(options.nodes or usual, len(nodes))
    while True:
        for stiffer in sorted({options.annealing, math.sqrt(options.annealing), 1.0}, reverse=True):
            stiff = replace(
                options,
                stretching=options.stretching * math.sqrt(stiffer),
                bending=options.bending * stiffer,
                tolerance=10 * options.tolerance,
            )
            rough = until_halted(elastic_steps(rows, nodes, stiff, shrinkage), stiff)
            nodes = rough.summator.nodes.detach()
        if len(nodes) >= most:
            break
        nodes = refine(nodes, most, options)
    if options.converters == "broken_line":
        return rough
    size = len(nodes) + options.closed
    size = {"polynomial": min(size, 8), "spline": size + 2}.get(options.converters, size)
    one = mean.new_ones(1)
    flat = flat_curve(rough.converters.slopes, mean, one - 1, one, basis_for(options, size))
    # Along a winding curve t runs faster than along a line, and f'' grows with that speed squared.
    gentle = replace(options, smoothing=options.smoothing * min(1, 6 / size) ** 4)
    return PaperNeuron(rough.summator, smooth(rows, rough, flat, gentle, options.closed))
