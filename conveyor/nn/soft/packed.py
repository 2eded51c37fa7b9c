"""A soft neuron as the kernels take it. Each method is the twin of the neuron's."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from conveyor.kernels import lanes
from conveyor.kernels.soft import fill, judge, sums
from conveyor.kernels.soft.solve import Curve
from conveyor.nn.packs import array

if TYPE_CHECKING:
    from conveyor.nn.soft.neuron import SoftNeuron

_LOG_PRIOR_OF_NO_STRETCH = -1e30


class PackedCurve:
    """The stretches lie in the lanes, in as many blocks as they fill. Spare lanes have no weight."""

    def __init__(self, neuron: "SoftNeuron", roots: Tensor) -> None:
        summator, warp = neuron.summator, neuron.converters
        self.dtype, self.roots, self.nodes = roots.dtype, roots, summator.nodes.detach().clone()
        (self.stretches, m, n), self.lanes = self.nodes.shape, lanes.count(array(roots).dtype)
        precision = roots @ roots.mT
        pulls = self.nodes @ precision
        log_root = roots.diagonal(0, 1, 2).abs().log().sum(1, True)
        columns = torch.stack([warp.pivot, warp.width, warp.shift, warp.gain, *warp.limits])
        self.curve = Curve(
            self._to_lanes(torch.cat([precision, pulls], 1)),
            self._to_lanes((pulls * self.nodes).sum(2)),
            self._to_lanes(summator.log_prior + log_root, _LOG_PRIOR_OF_NO_STRETCH),
            array(torch.nn.functional.pad(columns, (0, -n % self.lanes), value=1)),
            bool(warp.curved),
            float(summator.tails),
        )
        self.log_prior = summator.log_prior - summator.log_prior.logsumexp((0, 1))
        self.temperature = np.array([float(summator.log_temperature.exp())])
        self.cost = len(self.curve.table) * (n * (n + m) + 40 * m + (n // 4) ** 3 + 200)

    def _to_lanes(self, each: Tensor, spare: float | None = None) -> np.ndarray:
        """(C, ..., k) as (blocks, ..., k · lanes), in torch's memory, which is aligned for vectors."""
        blocks = -(-self.stretches // self.lanes)
        if extra := blocks * self.lanes - self.stretches:
            filler = each[:1] if spare is None else torch.full_like(each[:1], spare)
            each = torch.cat([each, filler.expand(extra, *each.shape[1:])])
        return array(each.unflatten(0, (blocks, self.lanes)).movedim(1, -1).contiguous().flatten(-2))

    def _from_lanes(self, packed: np.ndarray) -> np.ndarray:
        each = np.moveaxis(packed.reshape(*packed.shape[:-1], -1, self.lanes), -1, 1)
        return each.reshape(-1, *each.shape[2:])[: self.stretches]

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        points = np.empty((len(values), 1, values.shape[1]), values.dtype)
        fill.fill(*self.curve, values, known, self.temperature, False, points)
        return points[:, 0]

    def tempered(self, values: np.ndarray, known: np.ndarray, temperatures: Sequence[float]) -> np.ndarray:
        points = np.empty((len(values), len(temperatures), values.shape[1]), values.dtype)
        fill.fill(*self.curve, values, known, np.array(temperatures, float), False, points)
        return points

    def moments(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        moments = np.empty((len(values), 2, values.shape[1]), values.dtype)
        fill.fill(*self.curve, values, known, self.temperature, True, moments)
        return moments

    @functools.cached_property
    def _marginals(self) -> list[np.ndarray]:
        variances = torch.cholesky_inverse(self.roots).diagonal(0, 1, 2)
        log_prior = self._to_lanes(self.log_prior, _LOG_PRIOR_OF_NO_STRETCH)
        return [self._to_lanes(self.nodes), self._to_lanes(variances), log_prior]

    def verdicts(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        verdicts = np.zeros((len(values), 4, values.shape[1]), values.dtype)
        judge.judge(*self.curve, *self._marginals, values, known, self.temperature[0], verdicts)
        return verdicts

    def sums(self, values: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
        counts, heeded, products = map(self._from_lanes, sums.sums(*self.curve, values, known))
        lower, firsts = np.split(products, [values.shape[1]], 1)
        return [counts, heeded, firsts, lower + np.tril(lower, -1).swapaxes(1, 2)]
