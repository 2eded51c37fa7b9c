"""A soft neuron as the kernels take it. Each method is the twin of the neuron's."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from conveyor.kernels import simd
from conveyor.kernels.soft import fill, leave_one_out, sums
from conveyor.kernels.soft.solve import Curve
from conveyor.nn.runtime.prepack_cache import array

if TYPE_CHECKING:
    from conveyor.nn.soft.neuron import SoftNeuron

_LOG_PRIOR_OF_NO_STRETCH = -1e30


class PrepackedSoftNeuron:
    """The stretches lie in the lanes, in as many blocks as they fill. Spare lanes have no weight."""

    def __init__(self, neuron: "SoftNeuron", roots: Tensor) -> None:
        summator, warp = neuron.summator, neuron.converters
        self.dtype, self.roots, self.nodes = roots.dtype, roots, summator.means.detach().clone()
        (stretches, m, n), self.lanes = self.nodes.shape, simd.count(array(roots).dtype)
        self.in_block = min(self.lanes, 1 << (stretches - 1).bit_length())
        self.blocks, self.width = -(-stretches // self.in_block), n
        precision = roots @ roots.mT
        pulls = self.nodes @ precision
        # Whole pairs of vectors, and a whole one behind the start of the last entry.
        pairs = -(-((n + m - 1) * self.in_block + self.lanes) // (2 * self.lanes))
        table = roots.new_zeros(self.blocks, n, 2 * pairs * self.lanes)
        entries = table[..., : (n + m) * self.in_block].unflatten(2, (n + m, self.in_block))
        entries[:, :, :n], entries[:, :, n:] = (
            self._blocked(own, self.in_block) for own in (precision, pulls.mT)
        )
        self.log_prior = summator.log_prior - summator.log_prior.logsumexp((0, 1))
        log_root = roots.diagonal(0, 1, 2).abs().log().sum(1, True)
        columns = torch.stack([warp.pivot, warp.width, warp.shift, warp.gain, *warp.limits])
        self.curve = Curve(
            array(table),
            self._in_lanes((pulls * self.nodes).sum(2)),
            self._in_lanes(self.log_prior + log_root, _LOG_PRIOR_OF_NO_STRETCH),
            array(pad(columns, (0, -n % self.lanes), value=1)),
            self.in_block,
            bool(warp.curved),
            float(summator.df),
        )
        self.temperature = np.array([float(summator.log_temperature.exp())])
        self.cost = self.blocks * (2 * pairs * n + 40 * m + (n // 5) ** 3 + 200)

    def _blocked(self, each: Tensor, size: int, spare: float = 0) -> Tensor:
        """(C, ...) as (blocks, ..., size)."""
        if extra := self.blocks * size - len(each):
            each = torch.cat([each, each.new_full((extra, *each.shape[1:]), spare)])
        return each.unflatten(0, (self.blocks, size)).movedim(1, -1)

    def _in_lanes(self, each: Tensor, spare: float = 0) -> np.ndarray:
        """(C, ..., k) as (blocks, ..., k · lanes), in torch's memory, which is aligned for vectors."""
        return array(self._blocked(each, self.lanes, spare).contiguous().flatten(-2))

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        points = np.empty((len(values), 1, values.shape[1]), values.dtype)
        fill.fill(*self.curve, values, known, self.temperature, False, points)
        return points[:, 0]

    def points_at_temperatures(
        self, values: np.ndarray, known: np.ndarray, temperatures: Sequence[float]
    ) -> np.ndarray:
        points = np.empty((len(values), len(temperatures), values.shape[1]), values.dtype)
        fill.fill(*self.curve, values, known, np.array(temperatures, float), False, points)
        return points

    def moments(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        moments = np.empty((len(values), 2, values.shape[1]), values.dtype)
        fill.fill(*self.curve, values, known, self.temperature, True, moments)
        return moments

    @functools.cached_property
    def _marginals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scales = 1 / (self.curve.tails * torch.cholesky_inverse(self.roots).diagonal(0, 1, 2))
        both = np.stack([self._in_lanes(scales), self._in_lanes(scales.log() / 2)])
        return self._in_lanes(self.nodes), both, self._in_lanes(self.log_prior, _LOG_PRIOR_OF_NO_STRETCH)

    def leave_one_out(self, values: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        results = np.zeros((len(values), 4, values.shape[1]), values.dtype)
        leave_one_out.judge(
            *self.curve, *self._marginals, values, known, wanted, self.temperature[0], results
        )
        return results

    def sufficient_statistics(self, values: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
        return list(sums.sums(*self.curve, values, known))

    def unpacked(self, totals: list[np.ndarray]) -> list[Tensor]:
        """What `sums` gave, or the total of several such, as `SoftNeuron.sufficient_statistics` gives it."""
        (stretches, m, n), (counts, products) = self.nodes.shape, map(torch.from_numpy, totals)
        counts = counts.unflatten(2, (m, self.lanes))[..., : self.in_block].mT.flatten(1, 2)[:, :stretches]
        products = products[..., : (n + m) * self.in_block].unflatten(2, (n + m, self.in_block))
        upper, firsts = products.movedim(3, 1).flatten(0, 1)[:stretches].split([n, m], 2)
        return [*counts, firsts.mT, upper.triu() + upper.triu(1).mT]
