"""Every kernel against its plain torch twin, on seeded random parts."""

import pytest
import torch
from seeds import generator, numpy_generator
from support import OneDevice, curve, fitted, normal, punch, quick_fit, random_layers, same

from conveyor.core.batch import Batch
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.layers import NODE
from conveyor.nn.mixture.converters import WarpConverters
from conveyor.nn.mixture.full_covariance import FullCovariance
from conveyor.nn.mixture.neuron import MixtureNeuron, leave_one_out
from conveyor.nn.mixture.statistics import moments, points_at_temperatures, sufficient_statistics
from conveyor.nn.mixture.summator import MixtureSummator
from conveyor.nn.neuron import points_of
from conveyor.nn.paper.bases import Carleman, Hats, Polynomial, Spline
from conveyor.nn.paper.converters import CurveConverters, LinearConverters
from conveyor.nn.paper.neurons import PaperNeuron
from conveyor.nn.paper.summators import BrokenLineSummator, LinearSummator

precisions = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-3)], ids=["float64", "float32"]
)
pytestmark = pytest.mark.usefixtures("no_gradients")


def both(job, *arguments):
    """The job's result by kernels, and by torch: a dispatch mode must see every operation."""
    with OneDevice():
        plain = job(*arguments)
    return job(*arguments), plain


def every_gap_count(n, seed, dtype):
    """Rows with 0 to n gaps, a few of them far out. Their number fills no tile."""
    x = normal(2 * n + 3, n, seed=seed)
    x[1::5] *= 30
    ranks = torch.rand(x.shape, generator=generator(seed)).argsort(1)
    return Batch.from_nan(
        x.masked_fill(ranks < torch.arange(len(x))[:, None] % (n + 1), torch.nan).to(dtype)
    )


def boxed(batch, seed):
    low = normal(*batch.values.shape, seed=seed).to(batch.values) - 0.7
    return batch._replace(box=torch.stack([low, low + 1.5], 1))


def soft_neuron(seed):
    rng = numpy_generator(seed)
    n = [1, 2, 7, 16, 17, 33][seed % 6]
    stretches = [1, 2, 3, 4, 8, 16, 19, 32][seed % 8]
    m = int(rng.choice([1, 2, 5]))
    curved = seed % 3 > 0
    roots = normal(stretches, n, n, seed=seed) * 0.3 / n**0.5 + 1.5 * torch.eye(n)
    nodes = normal(stretches, m, n, seed=seed + 1)
    log_prior = normal(stretches, m, seed=seed + 2)
    heat = torch.tensor(rng.choice([0.0, 0.9]))
    pivot, width, shift, gain = 0.3 * normal(4, n, seed=seed + 3)
    limits = torch.stack([pivot - 5, pivot + 5])
    warp = WarpConverters(pivot, width.exp(), shift, gain.exp(), limits, curved)
    return MixtureNeuron.from_weights(
        MixtureSummator(nodes, log_prior, FullCovariance(roots), heat, 5 + seed), warp
    )


@precisions
@pytest.mark.parametrize("seed", range(24))
def test_the_soft_neuron(seed, dtype, tolerance):
    neuron = soft_neuron(seed).to(dtype)
    batch = every_gap_count(neuron.in_features, seed, dtype)
    for job in (
        lambda rows: points_of(neuron, rows),
        lambda rows: moments(neuron, rows),
        lambda rows: leave_one_out(neuron, rows, rows.values > -1),
        lambda rows: points_at_temperatures(neuron, rows, (1, 2.5)),
    ):
        same(*both(job, batch), tolerance)
    for kernels, plain in zip(*both(sufficient_statistics, neuron, batch), strict=True):
        same(kernels / plain.abs().max(), plain / plain.abs().max(), tolerance)
    same(*both(Conveyor([neuron])._points, boxed(batch, seed)), tolerance)


def paper_neuron(n, seed):
    rng = numpy_generator(seed)
    if seed % 3 == 0:
        d = 1
        summator = BrokenLineSummator(normal(rng.integers(3, 9), n, seed=seed), seed % 2 == 0, 0.05)
    else:
        d = int(rng.integers(1, 4))
        summator = LinearSummator.from_weights(
            normal(d, n, seed=seed) / n**0.5, normal(n, seed=seed + 1), 0.2
        )
    slopes = normal(d, n, seed=seed + 2) / n**0.5
    offsets = normal(n, seed=seed + 3)
    kind = [None, Carleman, Polynomial, Spline, Hats][seed % 5]
    if kind is None:
        return PaperNeuron.from_weights(summator, LinearConverters.from_weights(slopes, offsets))
    basis = kind.uniform(int(rng.integers(4, 8)))
    (middle, radius) = 0.3 * normal(2, d, seed=seed)
    coefficients = 0.1 * normal(basis.size**d, n, seed=seed + 4) / d**3
    converters = CurveConverters.from_weights(
        slopes, offsets, coefficients, middle, 3 * radius.exp(), basis, 0.0
    )
    return PaperNeuron.from_weights(summator, converters)


@precisions
@pytest.mark.parametrize("seed", range(30))
def test_a_stack_of_the_papers_neurons(seed, dtype, tolerance):
    n = [2, 3, 8, 17, 35][seed // 6]
    stack = Conveyor(paper_neuron(n, seed + 7 * q) for q in range(1 + seed % 4 // 2)).to(dtype)
    batch = every_gap_count(n, seed, dtype)
    for rows in (batch, boxed(batch, seed)):
        kernels, plain = both(stack._points, rows)
        size = plain.abs().amax(1, True).clamp_min(1)
        same(kernels / size, plain / size, tolerance)


@precisions
@pytest.mark.parametrize("seed", range(10))
def test_a_stack_of_layers(seed, dtype, tolerance):
    n = [1, 2, 7, 16, 33][seed % 5]
    stack = random_layers(n, widths=[[1], [5, 2], [33, 8, 4]][seed % 3], seed=seed).to(dtype)
    kernels, plain = both(stack, every_gap_count(n, seed, dtype).with_nan())
    size = plain.abs().amax(1, True).clamp_min(1)
    same(kernels / size, plain / size, tolerance)


def test_the_kernel_of_layers_is_right_along_the_whole_axis():
    stack = random_layers(2, widths=[7])
    magnitudes = torch.logspace(-3, 12, 600, dtype=torch.float64)
    x = torch.stack([torch.cat([-magnitudes, magnitudes]), torch.full((1200,), torch.nan)], 1)
    # Without the linear parts, only Carleman's functions remain.
    for step in (*stack[0].linear_steps, stack[0].shortcut):
        step.weights.zero_()
    kernels, plain = both(stack, x)
    same(kernels, plain, 1e-8)
    same(stack.float()(x.float())[:, 1].double(), plain[:, 1], 2e-6)


def test_the_kernel_of_layers_is_exact_at_the_nodes():
    stack = random_layers(1, widths=[2])
    (layer,) = stack
    layer.summator.weights.zero_()
    layer.summator.total_weights.zero_()
    layer.summator.bias.copy_(torch.tensor([-NODE, NODE]))
    same(*both(stack, torch.tensor([[torch.nan]]).double()), 1e-8)


def test_carlemans_functions_are_cardinal_in_the_kernel_too():
    basis = Carleman.uniform(7)
    one = torch.ones(1, 1).double()
    heights = normal(7, 1)
    curved = CurveConverters.from_weights(0 * one, 0 * one[0], heights, 0 * one[0], one[0], basis, 0.0)
    neuron = PaperNeuron.from_weights(LinearSummator.from_weights(one, 0 * one[0], 0.0), curved)
    same(points_of(neuron, Batch.from_nan(basis.nodes[:, None])), heights, 1e-10)


@pytest.mark.parametrize("rows", [torch.float32, torch.float64])
@precisions
def test_a_whole_model(method, rows, dtype, tolerance):
    x = torch.cat([punch(curve(99, seed=3), 0.4), -1e30 * punch(curve(5)), torch.full((1, 5), torch.nan)])
    unit = curve(99).std(0)
    kernels, plain = both(fitted(method).to(dtype), x.to(rows))
    assert kernels.dtype == rows
    assert kernels.isfinite().all()
    usual = x.nan_to_num().abs().amax(1) < 1e20
    same(kernels[usual] / unit, plain[usual] / unit, tolerance if rows == torch.float64 else 2e-3)


def test_a_model_with_constant_columns_and_bounds():
    x = punch(torch.cat([torch.ones(90, 1), curve(90), torch.zeros(90, 1)], 1))
    for options in ({}, {"bounds": (-2, None)}):
        same(*both(quick_fit(x, "auto", **options), x), 1e-8)


@pytest.mark.slow
def test_a_fit_is_the_same_by_kernels_and_by_torch(method):
    x = punch(curve(60))
    kernels, plain = both(quick_fit, x, method)
    same(kernels(x), plain(x), 1e-6)
