"""A mixture neuron in the layout that its kernels read."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from conveyor.kernels import simd
from conveyor.kernels.mixture import fill, leave_one_out, sums
from conveyor.kernels.mixture.solve import Curve
from conveyor.nn.mixture.converters import WarpConverters
from conveyor.nn.mixture.summator import MixtureSummator
from conveyor.runtime.prepack_cache import to_array

_LOG_PRIOR_OF_PADDING = -1e30


class PrepackedMixture:
    """The kernels of a `MixtureNeuron` with full covariances. Each has a torch twin of its name.

    The C groups lie side by side in the lanes of SIMD vectors, in as many blocks as they fill. Spare
    lanes hold components of no weight. `kernels.mixture.solve` describes the arrays.

    Args:
        roots: (C, n, n), the Cholesky factors of the groups' precision matrices.
    """

    def __init__(self, summator: MixtureSummator, converters: WarpConverters, roots: Tensor) -> None:
        n_groups, group_size, n = summator.means.shape
        self.dtype = roots.dtype
        self.in_features = n
        self.roots = roots
        self.means = summator.means.detach().clone()
        self.log_prior = summator.log_prior - summator.log_prior.logsumexp((0, 1))
        self.df = float(summator.df)
        self.temperature = np.array([float(summator.log_temperature.exp())])

        self.lanes = simd.count(to_array(roots).dtype)
        self.block_size = min(self.lanes, 1 << (n_groups - 1).bit_length())
        self.n_blocks = -(-n_groups // self.block_size)

        precision = roots @ roots.mT
        precision_means = self.means @ precision
        table = self._table(precision, precision_means)
        half_log_det = roots.diagonal(0, 1, 2).abs().log().sum(1, True)
        warp = [converters.pivot, converters.width, converters.shift, converters.gain, *converters.limits]
        self.mixture = Curve(
            to_array(table),
            self._in_lanes((precision_means * self.means).sum(2)),
            self._in_lanes(self.log_prior + half_log_det, _LOG_PRIOR_OF_PADDING),
            to_array(pad(torch.stack(warp), (0, -n % self.lanes), value=1)),
            self.block_size,
            bool(converters.curved),
            self.df,
        )
        vectors_per_line = table.shape[2] // self.lanes
        self.cost = self.n_blocks * (vectors_per_line * n + 40 * group_size + (n // 5) ** 3 + 200)

    def _table(self, precision: Tensor, precision_means: Tensor) -> Tensor:
        """For each block and column, a line with that column's entries of P and then those of P μ."""
        _, group_size, n = precision_means.shape
        # The kernel reads pairs of vectors, and a whole vector from the start of the last entry.
        n_pairs = -(-((n + group_size - 1) * self.block_size + self.lanes) // (2 * self.lanes))
        table = precision.new_zeros(self.n_blocks, n, 2 * n_pairs * self.lanes)
        entries = self._entries(table)
        entries[:, :, :n] = self._in_blocks(precision, self.block_size)
        entries[:, :, n:] = self._in_blocks(precision_means.mT, self.block_size)
        return table

    def _entries(self, table: Tensor) -> Tensor:
        """A view (blocks, n, n + m, block_size) of a table, without its padding."""
        n_entries = self.in_features + self.means.shape[1]
        return table[..., : n_entries * self.block_size].unflatten(2, (n_entries, self.block_size))

    def _in_blocks(self, by_group: Tensor, size: int, padding: float = 0) -> Tensor:
        """A tensor (C, ...) as (blocks, ..., size)."""
        n_spare = self.n_blocks * size - len(by_group)
        if n_spare:
            by_group = torch.cat([by_group, by_group.new_full((n_spare, *by_group.shape[1:]), padding)])
        return by_group.unflatten(0, (self.n_blocks, size)).movedim(1, -1)

    def _in_lanes(self, by_group: Tensor, padding: float = 0) -> np.ndarray:
        """A tensor (C, ..., k) as (blocks, ..., k · lanes), in torch's memory, which is aligned."""
        return to_array(self._in_blocks(by_group, self.lanes, padding).contiguous().flatten(-2))

    def points(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        points = np.empty((len(values), 1, values.shape[1]), values.dtype)
        fill.fill(*self.mixture, values, known, self.temperature, False, points)
        return points[:, 0]

    def points_at_temperatures(
        self, values: np.ndarray, known: np.ndarray, temperatures: Sequence[float]
    ) -> np.ndarray:
        points = np.empty((len(values), len(temperatures), values.shape[1]), values.dtype)
        fill.fill(*self.mixture, values, known, np.array(temperatures, float), False, points)
        return points

    def moments(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        moments = np.empty((len(values), 2, values.shape[1]), values.dtype)
        fill.fill(*self.mixture, values, known, self.temperature, True, moments)
        return moments

    @functools.cached_property
    def _marginals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The components' means, 1 / (ν S_jj) with half its logarithm, and the log priors."""
        inverse_scales = 1 / (self.df * torch.cholesky_inverse(self.roots).diagonal(0, 1, 2))
        scales = np.stack([self._in_lanes(inverse_scales), self._in_lanes(inverse_scales.log() / 2)])
        return self._in_lanes(self.means), scales, self._in_lanes(self.log_prior, _LOG_PRIOR_OF_PADDING)

    def leave_one_out(self, values: np.ndarray, known: np.ndarray, cells: np.ndarray) -> np.ndarray:
        results = np.zeros((len(values), 4, values.shape[1]), values.dtype)
        leave_one_out.judge(
            *self.mixture, *self._marginals, values, known, cells, self.temperature[0], results
        )
        return results

    def sufficient_statistics(self, values: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
        """The statistics in the kernel's layout, in which those of several pieces can be added."""
        return list(sums.sums(*self.mixture, values, known))

    def unpack_sums(self, totals: list[np.ndarray]) -> list[Tensor]:
        """Statistics in the kernel's layout as `sufficient_statistics` in torch gives them."""
        n_groups, group_size, n = self.means.shape
        weights, products = map(torch.from_numpy, totals)
        weights = weights.unflatten(2, (group_size, self.lanes))[..., : self.block_size]
        weights = weights.mT.flatten(1, 2)[:, :n_groups]
        products = self._entries(products).movedim(3, 1).flatten(0, 1)[:n_groups]
        upper, first_moments = products.split([n, group_size], 2)
        return [*weights, first_moments.mT, upper.triu() + upper.triu(1).mT]
