"""Converters for a given summator: the smoothing problem (2.5), in one solve per column."""

import functools
import itertools

import torch
from torch import Tensor

from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.regression import regression_sums, solve_columns
from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn.base.batch import Batch
from conveyor.nn.paper.bases import Basis, Carleman, Hats, Polynomial, Spline
from conveyor.nn.paper.converters import CurveConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import Summator

_KINDS: dict[str, type[Basis]] = {
    "carleman": Carleman, "polynomial": Polynomial, "spline": Spline, "broken_line": Hats,
}  # fmt: skip


def basis_for(options: NeuronOptions, size: int) -> Basis:
    kind = _KINDS[options.converters]
    if size < (least := kind.least_size):
        raise ValueError(f"{options.converters} converters need nodes of at least {least}.")
    return kind.uniform(size)


@functools.cache
def _derivative_grams(kind: type[Basis], size: int) -> list[Tensor]:
    """∫ E_k⁽ʳ⁾ E_l⁽ʳ⁾ dt for r = 0, 1, 2, by the midpoint rule on differences."""
    basis = kind.uniform(size)
    count = round(basis.reach * 4000)
    step = 2 * basis.reach / count
    t = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * step - basis.reach
    before, at, after = (basis(t + shift * step / 2) for shift in (-1, 0, 1))
    derivatives = [at, (after - before) / step, (after - 2 * at + before) / (step / 2) ** 2]
    return [derivative @ derivative.T * step for derivative in derivatives]


def roughness(basis: Basis, dimensions: int) -> Tensor:
    """The matrix I with fᵀ I f = ∫ Σ_ab (∂²f / ∂t_a ∂t_b)² dt, for coefficients f."""
    grams = _derivative_grams(type(basis), basis.size)  # type: ignore[arg-type]
    terms = [
        functools.reduce(torch.kron, [grams[pair.count(axis)] for axis in range(dimensions)])
        for pair in itertools.product(range(dimensions), repeat=2)
    ]
    return torch.stack(terms).sum(0)


def extent(rows: ChunkedData, line: PaperNeuron[Summator]) -> tuple[Tensor, Tensor]:
    """The middle and radius (d,) of the rows' positions. Stragglers are left to extrapolation."""

    def positions(block: Batch) -> tuple[Tensor, Tensor]:
        t = line.encode(block)
        return t, torch.ones_like(t, dtype=torch.bool)

    def sums(chunk: Batch) -> list[Tensor]:
        t = line.encode(chunk)
        return [torch.ones_like(t).sum(0), t.sum(0), t.square().sum(0)]

    count, total, squares = rows.sum(sums)
    mean = total / count.clamp_min(1)
    reach = 4 * (squares / count.clamp_min(1) - mean.square()).clamp_min(0).sqrt()
    least, most = (end.clamp(mean - reach, mean + reach) for end in rows.extremes(positions))
    return (least + most) / 2, ((most - least) / 2).clamp_min(1e-6)


def smooth(
    rows: ChunkedData,
    rough: PaperNeuron[Summator],
    curve: CurveConverters,
    options: NeuronOptions,
    closed: bool = False,
) -> CurveConverters:
    """Fit a curve's deviation from its line, at the positions that the neuron `rough` gives.

        Φ = Σ_known (a_ij - f_j(t_i))² + α Σ_j ∫ f_j''²

    Args:
        curve: the line, the extent and the basis, with zero coefficients.
        closed: whether f(-1) must equal f(1).
    """
    d, size = len(curve.middle), len(curve.coefficients)

    def sums(chunk: Batch) -> list[Tensor]:
        chunk = rough.pin(chunk)
        t = rough.summator(chunk)
        return regression_sums(curve.features(t).T, chunk.minus(curve(t)))

    grams, moments = rows.sum(sums, lambda gaps: rough.memory_per_row(gaps) + size * size)
    # The small ridge keeps a column with one or two known cells near the line.
    penalty = options.smoothing * roughness(curve.basis, d).to(grams.device)
    penalty = penalty + 1e-9 * torch.eye(size, dtype=grams.dtype, device=grams.device)
    if closed:
        ends = curve.basis(grams.new_tensor([-1.0, 1.0])).diff()
        penalty = penalty + 1e4 * grams.amax().clamp_min(1) * ends @ ends.T
    coefficients, basis = solve_columns(grams + penalty, moments), curve.basis

    if options.extrapolation == "carleman" and options.converters != "carleman":
        # (2.6) is cardinal: its coefficients are the smoothed deviations at its nodes.
        basis = Carleman.uniform(2 * basis.size + 1 if d == 1 else basis.size + 1).to(grams.device)
        grid = torch.cartesian_prod(*[basis.nodes] * d).reshape(-1, d)
        coefficients = curve.features(grid * curve.radius + curve.middle).T @ coefficients
    return CurveConverters(
        curve.slopes, curve.offsets, coefficients, curve.middle, curve.radius, basis, options.smoothing
    )


def flat_curve(
    slopes: Tensor, offsets: Tensor, middle: Tensor, radius: Tensor, basis: Basis
) -> CurveConverters:
    """Converters that do not yet deviate from their line."""
    zeros = offsets.new_zeros(basis.size ** len(middle), len(offsets))
    return CurveConverters(slopes, offsets, zeros, middle, radius, basis.to(offsets.device), 0.0)


def bend(rows: ChunkedData, line: PaperNeuron[Summator], options: NeuronOptions) -> PaperNeuron[Summator]:
    """The quasilinear neuron (§2.2) on a fitted line."""
    d = len(line.converters.slopes)
    usual = 4 if options.converters == "polynomial" else (7, 5, 4)[d - 1]
    basis = basis_for(options, options.nodes or usual)
    flat = flat_curve(line.converters.slopes, line.converters.offsets, *extent(rows, line), basis)
    return PaperNeuron(line.summator, smooth(rows, line, flat, options))
