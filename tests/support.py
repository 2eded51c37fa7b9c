"""Planted tables and small fitted models for the tests to share."""

import copy
import functools
from pathlib import Path

import pandas as pd
import torch
from seeds import generator, numpy_generator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import conveyor
from conveyor.core.batch import Batch
from conveyor.fitting.base.rows import ChunkedData
from conveyor.nn import CarlemanLayer, Conveyor

ROOT = Path(__file__).resolve().parent.parent
ORCHARD = ROOT / "examples" / "orchard.csv"
SAVED = ROOT / "tests" / "saved"
METHODS = ("linear", "quasilinear", "soc", "soft", "auto", "carleman")
QUICK = {
    "linear": {"factors": 2, "shrinkage": 0.02},
    "quasilinear": {"factors": 2, "shrinkage": 0.02},
    "soc": {"factors": 2, "shrinkage": 0.002, "nodes": 5, "annealing": 1},
    "soft": {"nodes": 8, "warp": True},
    "auto": {"nodes": 8, "factors": 2},
    "carleman": {"nodes": 8, "factors": 2, "width": 24},
}


def normal(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def curve(rows, seed=0, noise=0.05):
    """Rows near one curve in five columns of unlike units, one of them skewed."""
    t = 2 * torch.rand(rows, generator=generator(seed), dtype=torch.float64) - 1
    x = torch.stack([t, t.square(), (2.5 * t).sin(), 1.5 * t, t**3 + t], 1) + noise * normal(
        rows, 5, seed=seed + 1
    )
    x[:, 3] = x[:, 3].exp()
    return x * torch.tensor([1.0, 100, 0.01, 5, 1]) + torch.tensor([0.0, 1000, 0, 0, -3])


CATEGORIES = [range(6, 9), range(9, 21)]


def mixed(rows, seed=0):
    """Parts a, b and their total; a step in a; a number of a level; one of wide range; 3 and 12 levels."""
    a, b, size, *noise = normal(rows, 6, seed=seed).T
    many = torch.randint(12, (rows,), generator=generator(seed))
    few = (b + 0.3 * noise[0] > 0.5).long() + (a > 0)
    step = 3.0 * ((a > 0.3) ^ (b > 0)) + 0.1 * noise[1]
    numbers = [a, b, a + b, step, many * 7 % 12 + 0.1 * noise[2], (2 * a + 0.3 * size).exp()]
    hot = [torch.nn.functional.one_hot(codes, count) for codes, count in ((few, 3), (many, 12))]
    return torch.cat([torch.stack(numbers, 1), *hot], 1)


def punch_mixed(x, share=0.15, seed=0):
    """Rows of `mixed` with gaps. A category's columns go missing together."""
    widths = torch.tensor([1] * 6 + [len(levels) for levels in CATEGORIES])
    gaps = punch(x[:, : len(widths)], share, seed).isnan()
    return x.masked_fill(gaps.repeat_interleave(widths, 1), torch.nan)


@functools.cache
def _fitted_on_mixed():
    return conveyor.fit(punch_mixed(mixed(700)), effort="fast", nodes=4, categories=CATEGORIES)


def fitted_on_mixed():
    """A model with a coding, trees and a relation."""
    return copy.deepcopy(_fitted_on_mixed())


def punch(x, share=0.2, seed=0):
    """A copy in which this share of the cells are gaps."""
    return x.masked_fill(torch.rand(x.shape, generator=generator(seed + 1000)) < share, torch.nan)


def error(filled, gappy, truth):
    """The RMSE in the gaps, in standard deviations."""
    return float(((filled.detach() - truth) / truth.std(0))[gappy.isnan()].square().mean().sqrt())


def rows_of(x):
    return ChunkedData([Batch.from_nan(x)])


def quick_fit(x, method, **options):
    return conveyor.fit(x, method, **{"effort": "fast"} | QUICK[method] | options)


@functools.cache
def _fitted(method):
    return quick_fit(punch(curve(500)), method)


def fitted(method):
    """A model of `curve`, in float64, that the caller may change."""
    return copy.deepcopy(_fitted(method))


def random_layers(n, widths, seed=0):
    """A float64 conveyor of Carleman layers in which no weight is zero."""
    with torch.random.fork_rng(devices=[]):
        net = Conveyor(CarlemanLayer(n, width, shrinkage=0.5) for width in widths).double()
    for index, parameter in enumerate(net.parameters()):
        parameter.data = 0.5 * normal(*parameter.shape, seed=100 * seed + index) / n**0.5
    return net


def same(a, b, tolerance=0.0):
    torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance, equal_nan=True)


class OneDevice(TorchDispatchMode):
    """Raises where a GPU would: at an operation on tensors from two devices."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        devices = {tensor.device.type for tensor in tensors if tensor.ndim}
        assert len(devices) < 2, f"{function} mixes {devices}"
        return function(*args, **(kwargs or {}))


QUICKLY = ("--method", "linear", "--factors", "2", "--shrinkage", "0.05")


def measurements(rows=60, seed=0, gaps=True):
    """Three columns that tell each other well, with a gap in every seventh row."""
    rng = numpy_generator(seed)
    a = rng.normal(10, 2, rows)
    b = 2 * a + rng.normal(0, 0.2, rows)
    c = 20 - a + rng.normal(0, 0.1, rows)
    frame = pd.DataFrame({"a": a, "b": b, "c": c}).round(2)
    if gaps:
        frame.loc[3::7, "b"] = None
    return frame


def as_text(path, **options):
    return pd.read_csv(path, dtype=str, keep_default_na=False, **options)
