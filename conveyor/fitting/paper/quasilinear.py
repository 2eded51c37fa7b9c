"""Fitting the quasilinear neuron (§2): a penalised regression of each column on a summator's positions."""

import functools
import itertools

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.exceptions import OptionError
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.regression import regression_sums, solve_columns
from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn.neuron import pin, positions_of
from conveyor.nn.paper.bases import Basis, Carleman, Hats, Polynomial, Spline
from conveyor.nn.paper.converters import DEFAULT_NODES, CurveConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import Summator
from conveyor.runtime.dispatch import memory_per_row

_BASES: dict[str, type[Basis]] = {
    "carleman": Carleman,
    "polynomial": Polynomial,
    "spline": Spline,
    "broken_line": Hats,
}
_NODES_BY_DIMENSIONS = {1: DEFAULT_NODES, 2: 5, 3: 4}
_POLYNOMIAL_TERMS = 4
_QUADRATURE_POINTS_PER_UNIT = 2000
# Rows farther than this many standard deviations from the mean position are left to extrapolation.
_MAX_POSITION_STD = 4


def fit_quasilinear(
    rows: ChunkedData, line: PaperNeuron[Summator], options: NeuronOptions
) -> PaperNeuron[Summator]:
    """The quasilinear neuron (§2.2) on a fitted line, in the basis that the options name."""
    default_size = _NODES_BY_DIMENSIONS[line.converters.dimensions]
    if options.converters == "polynomial":
        default_size = _POLYNOMIAL_TERMS
    return fit_curve(rows, line, basis_for(options, options.nodes or default_size), options)


def fit_curve(
    rows: ChunkedData, line: PaperNeuron[Summator], basis: Basis, options: NeuronOptions
) -> PaperNeuron[Summator]:
    """The quasilinear neuron on a fitted line, in a given basis."""
    middle, radius = _position_range(rows, line)
    straight = straight_converters(line.converters.slopes, line.converters.offsets, middle, radius, basis)
    return PaperNeuron.from_weights(line.summator, smooth(rows, line, straight, options))


def basis_for(options: NeuronOptions, size: int) -> Basis:
    """The basis that the options name, with `size` functions."""
    kind = _BASES[options.converters]
    if size < kind.min_size:
        raise OptionError(f"{options.converters} converters need nodes of at least {kind.min_size}.")
    return kind.uniform(size)


def straight_converters(
    slopes: Tensor, offsets: Tensor, middle: Tensor, radius: Tensor, basis: Basis
) -> CurveConverters:
    """Converters that do not yet deviate from their line."""
    zeros = offsets.new_zeros(basis.size ** len(middle), len(offsets))
    return CurveConverters.from_weights(
        slopes, offsets, zeros, middle, radius, basis.to(offsets.device), 0.0
    )


def smooth(
    rows: ChunkedData,
    neuron: PaperNeuron[Summator],
    straight: CurveConverters,
    options: NeuronOptions,
    closed: bool = False,
) -> CurveConverters:
    """Solve the smoothing problem (2.5) for a curve's deviation from its line, at a neuron's positions.

        Φ = Σ_known (a_ij - f_j(t_i))² + α Σ_j ∫ f_j''²

    Args:
        straight: the line, the range of the positions and the basis, with zero coefficients.
        closed: whether f(-1) must equal f(1).
    """
    size = len(straight.coefficients)

    def normal_equations(chunk: Batch) -> list[Tensor]:
        chunk = pin(neuron, chunk)
        t = neuron.summator.project(chunk)
        return regression_sums(straight.basis_values(t).T, chunk.minus(straight(t)))

    grams, moments = rows.sum(normal_equations, lambda gaps: memory_per_row(neuron)(gaps) + size * size)
    penalty = options.smoothing * roughness(straight.basis, straight.dimensions).to(grams.device)
    # The small ridge keeps a column with one or two known cells near the line.
    penalty = penalty + 1e-9 * torch.eye(size, dtype=grams.dtype, device=grams.device)
    if closed:
        jump = straight.basis(grams.new_tensor([-1.0, 1.0])).diff()
        penalty = penalty + 1e4 * grams.amax().clamp_min(1) * jump @ jump.T
    coefficients = solve_columns(grams + penalty, moments)

    basis = straight.basis
    if options.extrapolation == "carleman" and options.converters != "carleman":
        basis, coefficients = _in_carleman_basis(straight, coefficients)
    return CurveConverters.from_weights(
        straight.slopes,
        straight.offsets,
        coefficients,
        straight.middle,
        straight.radius,
        basis,
        options.smoothing,
    )


def _in_carleman_basis(converters: CurveConverters, coefficients: Tensor) -> tuple[Basis, Tensor]:
    """A finer Carleman basis, and its coefficients, which are the curve's values at its nodes."""
    d = converters.dimensions
    size = converters.basis.size
    basis = Carleman.uniform(2 * size + 1 if d == 1 else size + 1).to(coefficients.device)
    grid = torch.cartesian_prod(*[basis.nodes] * d).reshape(-1, d)
    return basis, converters.basis_values(grid * converters.radius + converters.middle).T @ coefficients


def roughness(basis: Basis, dimensions: int) -> Tensor:
    """The thin-plate penalty matrix I, for which fᵀ I f = ∫ Σ_ab (∂²f / ∂t_a ∂t_b)² dt."""
    grams = _derivative_grams(type(basis), basis.size)  # type: ignore[arg-type]
    terms = []
    for pair_of_axes in itertools.product(range(dimensions), repeat=2):
        orders = [pair_of_axes.count(axis) for axis in range(dimensions)]
        terms.append(functools.reduce(torch.kron, [grams[order] for order in orders]))
    return torch.stack(terms).sum(0)


@functools.cache
def _derivative_grams(kind: type[Basis], size: int) -> list[Tensor]:
    """∫ E_k⁽ʳ⁾ E_l⁽ʳ⁾ dt for the orders r = 0, 1, 2, by the midpoint rule on finite differences."""
    basis = kind.uniform(size)
    n_points = round(2 * basis.penalty_radius * _QUADRATURE_POINTS_PER_UNIT)
    step = 2 * basis.penalty_radius / n_points
    t = (torch.arange(n_points, dtype=torch.float64, device="cpu") + 0.5) * step - basis.penalty_radius
    before, at, after = (basis(t + shift * step / 2) for shift in (-1, 0, 1))
    derivatives = [at, (after - before) / step, (after - 2 * at + before) / (step / 2) ** 2]
    return [derivative @ derivative.T * step for derivative in derivatives]


def _position_range(rows: ChunkedData, line: PaperNeuron[Summator]) -> tuple[Tensor, Tensor]:
    """The middle and the radius of the rows' positions, each (dimensions,)."""

    def all_positions(block: Batch) -> tuple[Tensor, Tensor]:
        t = positions_of(line, block)
        return t, torch.ones_like(t, dtype=torch.bool)

    def moments(chunk: Batch) -> list[Tensor]:
        t = positions_of(line, chunk)
        return [torch.ones_like(t).sum(0), t.sum(0), t.square().sum(0)]

    count, total, squares = rows.sum(moments)
    mean = total / count.clamp_min(1)
    margin = _MAX_POSITION_STD * (squares / count.clamp_min(1) - mean.square()).clamp_min(0).sqrt()
    low, high = (end.clamp(mean - margin, mean + margin) for end in rows.extremes(all_positions))
    return (low + high) / 2, ((high - low) / 2).clamp_min(1e-6)
