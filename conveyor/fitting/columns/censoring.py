"""Gaps that lie where the known cells do not, such as below a detection limit.

A fit on the known cells alone would learn nothing of that region. So each such gap is first drawn from a
joint linear neuron, fitted by stochastic EM: a Tobit model of all the numbers at once.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import scipy.special
import torch
from torch import Tensor

from conveyor.fitting.base.rows import ChunkedData, uniform_by_row
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.nn.base.batch import Batch
from conveyor.nn.constraints.bounds import TruncatedNormal
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.soft.converters import WarpConverters
from conveyor.nn.soft.neuron import SoftNeuron

_ROUNDS, _SWEEPS = 15, 4
_GROUPS = 8
_MOST_CELLS = 200_000
_WIDEST_FULL, _RANK = 160, 24
_FAR = 12.0


def censored(rows: Batch) -> Tensor:
    """The gaps (rows, N) that have a box."""
    gaps = rows.known == 0
    return gaps & (False if rows.box is None else rows.box.isfinite().any(1))


@dataclass(frozen=True)
class Tobit:
    """
    Attributes:
        columns: (m,), those of the table that it models.
        logarithmic: (m,), whether it takes each one's logarithm.
        centre, scale: (m,), of the values or their logarithms, the censored ones included.
    """

    columns: Tensor
    logarithmic: Tensor
    centre: Tensor
    scale: Tensor
    neuron: SoftNeuron | None = None

    def to(self, device: torch.device) -> "Tobit":
        tensors = (own.to(device) for own in (self.columns, self.logarithmic, self.centre, self.scale))
        return Tobit(*tensors, self.neuron and self.neuron.to(device))  # type: ignore[call-arg, arg-type]

    def transform(self, x: Tensor) -> Tensor:
        x = x[..., self.columns]
        z = (torch.where(self.logarithmic, x.clamp_min(0).log(), x) - self.centre) / self.scale
        return z.clamp(-_FAR, _FAR)

    def start(self, rows: Batch) -> tuple[Batch, Tensor]:
        """The rows inside, with their boxes, and the mask of their censored cells."""
        assert rows.box is not None
        known = rows.known[:, self.columns]
        inside = Batch(self.transform(rows.values) * known, known, self.transform(rows.box))
        return inside, censored(rows)[:, self.columns]

    def swept(self, rows: Batch, cut: Tensor, dice: Tensor) -> Batch:
        """One sweep of Gibbs's sampler: the cut cells drawn anew, a few columns at a time."""
        assert rows.box is not None
        values, known, group = rows.values.clone(), rows.known.clone(), cut.cumsum(1) % _GROUPS
        for k in range(_GROUPS):
            own = (now := cut & (group == k)).any(1)
            means, variances = torch.zeros_like(values[now]), torch.ones_like(values[now])
            if self.neuron is not None and own.any():
                moments = self.neuron.moments(Batch(values, known).hide(now).take(own))
                means, variances = moments.mT[now[own]].unbind(1)
            within = TruncatedNormal.of(
                means, variances.clamp_min(1e-8).sqrt(), *rows.box.mT[now].unbind(1)
            )
            values[now], known[now] = within.quantile(dice[now]), 1
        return Batch(values, known, rows.box)

    def completed(self, rows: Batch, numbers: Tensor, seed: int) -> Batch:
        """Rows in the user's units with their censored cells drawn. Their `numbers` decide the luck."""
        inside, cut = self.start(rows)
        for sweep in range(_SWEEPS):
            inside = self.swept(inside, cut, uniform_by_row(numbers, len(self.columns), seed + sweep))
        x, values, known = inside.values * self.scale + self.centre, rows.values.clone(), rows.known.clone()
        x = torch.where(self.logarithmic, x.exp(), x)
        values[:, self.columns] = torch.where(cut, x, values[:, self.columns])
        known[:, self.columns] = inside.known
        return Batch(values, known)


def fit_tobit(sample: Batch, is_number: Tensor, seed: int) -> Tobit:
    """
    Args:
        sample: rows in the user's units, with a box for their censored gaps.
        is_number: (N,), false for the levels of categories.
    """
    assert sample.box is not None
    cut, known = censored(sample), sample.known > 0
    columns = (is_number & (known.sum(0) > 1)).nonzero()[:, 0]
    margins = [
        _margin(sample.values[known[:, j], j].cpu().numpy(), sample.box[cut[:, j], :, j].cpu().numpy())
        for j in columns.tolist()
    ]
    logarithmic, centre, scale = sample.values.new_tensor(margins).reshape(-1, 3).T
    tobit = Tobit(columns, logarithmic > 0, centre, scale)
    if len(columns) < 2:
        return tobit
    rows, cut = tobit.start(sample.take(slice(None, None, -(-sample.rows * len(columns) // _MOST_CELLS))))
    zeros, ones, numbers = 0 * scale, torch.ones_like(scale), torch.arange(rows.rows, device=scale.device)
    straight = WarpConverters(zeros, ones, zeros, ones, _FAR * torch.stack([-ones, ones]), False)
    solver = SoftSolver(straight, 1e-4, 60, 1, 1, 1, None if len(columns) <= _WIDEST_FULL else _RANK)
    for round_ in range(_ROUNDS):
        rows = tobit.swept(rows, cut, uniform_by_row(numbers, len(columns), seed + _SWEEPS + round_))
        drawn, last = ChunkedData([rows._replace(box=None)]), tobit.neuron
        neuron = next(solver(drawn)) if last is None else solver.refit(Conveyor([last]), drawn).neurons[0]
        tobit = replace(tobit, neuron=neuron)
    return tobit


def _margin(values: np.ndarray, boxes: np.ndarray) -> tuple[bool, float, float]:
    """Whether a column is likelier lognormal than normal, and then its centre and scale."""
    cost, centre, scale = _normal(values, boxes)
    if values.min() > 0 and (boxes[:, 1] > 0).all():
        log_cost, *rest = _normal(np.log(values), np.log(boxes.clip(1e-300)))
        if log_cost + np.log(values).sum() < cost - 1:
            return True, rest[0], rest[1]
    return False, centre, scale


def _normal(values: np.ndarray, boxes: np.ndarray) -> tuple[float, float, float]:
    """The least -log likelihood of values and boxes (k, 2), and the mean and deviation that give it."""
    mean, deviation, count = values.mean(), values.std() or abs(values[0]) or 1.0, len(values)
    boxes, times = np.unique((boxes - mean) / deviation, axis=0, return_counts=True)

    def cost(guess: np.ndarray) -> float:
        shift, width = guess[0], np.exp(guess[1])
        inside = np.diff(scipy.special.ndtr((boxes - shift) / width))[:, 0]
        return float(count * (guess[1] + (1 + shift**2) / width**2 / 2) - times @ np.log(inside + 1e-300))

    best = np.zeros(2)
    if len(boxes):
        best = scipy.optimize.minimize(cost, best, bounds=[(-5, 5), (-1, 2.5)]).x.round(5)
    return cost(best) + count * np.log(deviation), mean + deviation * best[0], deviation * np.exp(best[1])
