"""A multivariate Tobit model, for gaps that lie where the known cells do not, as below a detection limit.

A fit on the known cells alone would learn nothing of that region. So each such gap is first drawn from a
mixture of one node, which is fitted by stochastic EM.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.distributions import TruncatedNormal
from conveyor.core.units import Raw
from conveyor.fitting.base.folds import uniform_by_row
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.mixture.solver import MixtureSolver
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.converters import WarpConverters
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.mixture.statistics import moments

_EM_ROUNDS = 15
_GIBBS_SWEEPS = 4
# A Gibbs sweep splits a row's censored cells into this number of blocks.
_GIBBS_BLOCKS = 8
_MAX_CELLS = 200_000
_MAX_FULL_WIDTH = 160
_LOW_RANK = 24
# In standard deviations. It stands in for infinity.
_MAX_Z = 12.0


def censored_gaps(rows: Batch) -> Tensor:
    """A mask (rows, N) of the gaps that have a box."""
    gaps = rows.known == 0
    if rows.box is None:
        return torch.zeros_like(gaps)
    return gaps & rows.box.isfinite().any(1)


@dataclass(frozen=True)
class Tobit:
    """A joint distribution of m columns, in terms of z = (x or log x - centre) / scale.

    Attributes:
        columns: (m,), those of the table that it models.
        logarithmic: (m,), whether it takes each one's logarithm.
        centre, scale: (m,), of all the values, the censored ones included.
        neuron: the distribution of z. None stands for independent standard normals.
    """

    columns: Tensor
    logarithmic: Tensor
    centre: Tensor
    scale: Tensor
    neuron: MixtureNeuron | None = None

    def to(self, device: torch.device) -> "Tobit":
        return Tobit(
            columns=self.columns.to(device),
            logarithmic=self.logarithmic.to(device),
            centre=self.centre.to(device),
            scale=self.scale.to(device),
            neuron=None if self.neuron is None else self.neuron.to(device),
        )

    def complete(self, rows: Raw[Batch], row_numbers: Tensor, seed: int) -> Raw[Batch]:
        """The rows with their censored gaps drawn, and without their box."""
        z, is_censored = self.standardise(rows)
        for sweep in range(_GIBBS_SWEEPS):
            z = self.gibbs_sweep(
                z, is_censored, uniform_by_row(row_numbers, len(self.columns), seed + sweep)
            )
        drawn = z.values * self.scale + self.centre
        drawn = torch.where(self.logarithmic, drawn.exp(), drawn)
        completed = Batch(rows.values.clone(), rows.known.clone())
        completed.values[:, self.columns] = torch.where(is_censored, drawn, rows.values[:, self.columns])
        completed.known[:, self.columns] = z.known
        return completed

    def standardise(self, rows: Raw[Batch]) -> tuple[Batch, Tensor]:
        """The rows and their boxes in terms of z, and the mask (rows, m) of their censored gaps."""
        assert rows.box is not None
        known = rows.known[:, self.columns]
        z = Batch(self._to_z(rows.values) * known, known, self._to_z(rows.box))
        return z, censored_gaps(rows)[:, self.columns]

    def _to_z(self, x: Tensor) -> Tensor:
        x = x[..., self.columns]
        z = (torch.where(self.logarithmic, x.clamp_min(0).log(), x) - self.centre) / self.scale
        return z.clamp(-_MAX_Z, _MAX_Z)

    def gibbs_sweep(self, z: Batch, is_censored: Tensor, uniform: Tensor) -> Batch:
        """The rows with each censored cell drawn anew from its truncated conditional distribution."""
        assert z.box is not None
        current = Batch(z.values.clone(), z.known.clone())
        block_of_cell = is_censored.cumsum(1) % _GIBBS_BLOCKS
        for block in range(_GIBBS_BLOCKS):
            cells = is_censored & (block_of_cell == block)
            means, variances = self._conditional_moments(current, cells)
            low, high = z.box.mT[cells].unbind(1)
            distribution = TruncatedNormal.between(means, variances.clamp_min(1e-8).sqrt(), low, high)
            current.values[cells] = distribution.quantile(uniform[cells])
            current.known[cells] = 1
        return current._replace(box=z.box)

    def _conditional_moments(self, z: Batch, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the variances (cells,) of a mask of cells, given the rest of their rows."""
        rows = cells.any(1)
        if self.neuron is None or not rows.any():
            return torch.zeros_like(z.values[cells]), torch.ones_like(z.values[cells])
        means, variances = moments(self.neuron, z.hide(cells).take(rows)).mT[cells[rows]].unbind(1)
        return means, variances


def fit_tobit(sample: Raw[Batch], is_number: Tensor, seed: int) -> Tobit:
    """The model of a sample whose censored gaps have a box.

    `is_number` (N,) is false for categories' levels.
    """
    tobit = _fit_marginals(sample, is_number)
    m = len(tobit.columns)
    if m < 2:
        return tobit
    stride = math.ceil(sample.rows * m / _MAX_CELLS)
    z, is_censored = tobit.standardise(sample.take(slice(None, None, stride)))
    row_numbers = torch.arange(z.rows, device=z.values.device)

    zeros = torch.zeros_like(tobit.scale)
    ones = torch.ones_like(tobit.scale)
    identity = WarpConverters(zeros, ones, zeros, ones, _MAX_Z * torch.stack([-ones, ones]), curved=False)
    rank = None if m <= _MAX_FULL_WIDTH else _LOW_RANK
    solver = MixtureSolver(
        identity, shrinkage=1e-4, df=60, max_components=1, max_groups=1, steps=1, rank=rank
    )
    for round_ in range(_EM_ROUNDS):
        z = tobit.gibbs_sweep(z, is_censored, uniform_by_row(row_numbers, m, seed + _GIBBS_SWEEPS + round_))
        drawn = ChunkedData([z.without_box()])
        if tobit.neuron is None:
            neuron = next(solver(drawn))
        else:
            (neuron,) = solver.refit(Conveyor([tobit.neuron]), drawn).neurons
        tobit = replace(tobit, neuron=neuron)
    return tobit


def _fit_marginals(sample: Raw[Batch], is_number: Tensor) -> Tobit:
    """The model with independent columns."""
    assert sample.box is not None
    is_censored = censored_gaps(sample)
    is_known = sample.known > 0
    columns = (is_number & (is_known.sum(0) > 1)).nonzero()[:, 0]
    marginals = [
        _fit_marginal(
            sample.values[is_known[:, j], j].cpu().numpy(),
            sample.box[is_censored[:, j], :, j].cpu().numpy(),
        )
        for j in columns.tolist()
    ]
    logarithmic, centre, scale = sample.values.new_tensor(marginals).reshape(-1, 3).T
    return Tobit(columns, logarithmic > 0, centre, scale)


class _NormalFit(NamedTuple):
    negative_log_likelihood: float
    mean: float
    std: float


def _fit_marginal(values: np.ndarray, intervals: np.ndarray) -> tuple[bool, float, float]:
    """Whether a column is clearly likelier lognormal than normal, and its centre and scale as that."""
    normal = _fit_censored_normal(values, intervals)
    if values.min() > 0 and (intervals[:, 1] > 0).all():
        lognormal = _fit_censored_normal(np.log(values), np.log(intervals.clip(1e-300)))
        log_jacobian = np.log(values).sum()
        if lognormal.negative_log_likelihood + log_jacobian < normal.negative_log_likelihood - 1:
            return True, lognormal.mean, lognormal.std
    return False, normal.mean, normal.std


def _fit_censored_normal(values: np.ndarray, intervals: np.ndarray) -> _NormalFit:
    """Maximum likelihood for some exact values, and for others that lie in intervals (k, 2)."""
    mean = values.mean()
    std = values.std() or abs(values[0]) or 1.0
    intervals, counts = np.unique((intervals - mean) / std, axis=0, return_counts=True)

    def negative_log_likelihood(parameters: np.ndarray) -> float:
        """Of a shift and a log scale, relative to the exact values' own mean and standard deviation."""
        shift, log_scale = parameters
        scale = np.exp(log_scale)
        masses = np.diff(scipy.special.ndtr((intervals - shift) / scale))[:, 0]
        of_exact = len(values) * (log_scale + (1 + shift**2) / scale**2 / 2)
        return float(of_exact - counts @ np.log(masses + 1e-300))

    best = np.zeros(2)
    if len(intervals):
        best = scipy.optimize.minimize(negative_log_likelihood, best, bounds=[(-5, 5), (-1, 2.5)]).x.round(
            5
        )
    loss = negative_log_likelihood(best) + len(values) * np.log(std)
    return _NormalFit(loss, mean + std * best[0], std * np.exp(best[1]))
