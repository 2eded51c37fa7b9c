"""Fitting a Carleman layer: with its summators fixed, each variable's converters are a ridge regression."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from conveyor.core.batch import Batch
from conveyor.fitting.layers.directions import choose_summator
from conveyor.fitting.layers.teacher import Examples
from conveyor.nn.layers import LINEAR_STEPS, CarlemanLayer, LayerConverters, LinearStep, cardinal_functions
from conveyor.nn.neuron import Neuron, points_anywhere

_RIDGE = 0.5
# As a share of each diagonal entry. The Gram matrices are summed in float32, and could be indefinite.
_RELATIVE_RIDGE = 1e-5
_ROWS_PER_CHUNK = 2048
# Narrower bands skip more of the upper triangles, but their products are too small to be efficient.
_BAND_HEIGHT = 64

Regressors = Callable[[Batch, Tensor], Sequence[Tensor]]
"""Gives further regressors, each (patterns, rows, k), for some examples' residual and sum."""


class LayerSolver:
    """Fits float32 layers one after another, each to the errors that those before it leave in the gaps.

    Attributes:
        total: (patterns, rows, n), the sum of the neurons' points so far.
    """

    def __init__(self, examples: Examples, generator: torch.Generator) -> None:
        self.examples = Examples(examples.filled.float(), examples.known.float())
        self.generator = generator
        self.total = torch.zeros_like(self.examples.filled)
        # Features that are hidden in the same patterns, as those of a category are, share a Gram matrix.
        is_hidden = 1 - self.examples.known[:, 0]
        self._is_hidden, self._gram_of_feature = is_hidden.unique(dim=1, return_inverse=True)

    def grow(self, width: int, shrinkage: float) -> Iterator[CarlemanLayer]:
        """Layers without end, each fitted when it is asked for."""
        while True:
            yield self.fit_next(width, shrinkage)

    def fit_next(self, width: int, shrinkage: float, n_linear_steps: int = LINEAR_STEPS) -> CarlemanLayer:
        """The next layer, whose points are added to the sum."""
        linear_steps = [self._regress(lambda residual, total: [], 0)[0] for _ in range(n_linear_steps)]

        filled, known = self.examples
        rows = torch.where(known > 0, filled, self.total)
        errors = (filled - rows).norm(dim=2)
        summator = choose_summator(rows.flatten(0, 1), errors.flatten(), width, shrinkage, self.generator)

        shortcut, coefficients = self._regress(
            lambda residual, total: cardinal_functions(summator.project(residual, total)), 2 * width
        )
        converters = LayerConverters(coefficients.unflatten(0, (2, width)))
        return CarlemanLayer.from_weights(linear_steps, summator, converters, shortcut)

    def pass_through(self, neuron: Neuron) -> None:
        """Add the points of a neuron that is fitted already."""
        total = self.total.view(-1, self.total.shape[2])
        total += points_anywhere(neuron, self.examples.inputs.minus(total), total)

    def _regress(self, further: Regressors, n_further: int) -> tuple[LinearStep, Tensor]:
        """Regress the errors on φ = [1, r, s, further], and add the result to the sum.

            Φ_j = Σ_{examples that hide j} (fill_j - s_j - φ·w_j)² + ridge · |w_j|²

        Returns:
            The part that is linear in r and s, and the further regressors' coefficients (n_further, n).
        """
        filled, known = self.examples
        differences = filled - self.total
        design, grams = self._design_and_grams(Batch(differences * known, known), further, n_further)
        moments = design.flatten(0, 1).T @ (differences * (1 - known)).flatten(0, 1)
        solution = self._solve(grams, moments)
        self.total += design @ solution
        offsets, weights, coefficients = solution.split([1, 2 * filled.shape[2], n_further])
        return LinearStep(weights, offsets[0], None), coefficients

    def _design_and_grams(
        self, residual: Batch, further: Regressors, n_further: int
    ) -> tuple[Tensor, Tensor]:
        """The regressors φ (patterns, rows, p), and the lower triangles of the variables' Gram matrices.

        A variable's Gram matrix is the sum of those of the patterns that hide it. So all of them together
        cost little more than one.
        """
        n_patterns, n_rows, n = self.total.shape
        size = 1 + 2 * n + n_further
        design = self.total.new_empty(n_patterns, n_rows, size)
        # Only the lower triangles are needed, so the matrices are summed in bands that end at the diagonal.
        bands = [slice(top, min(top + _BAND_HEIGHT, size)) for top in range(0, size, _BAND_HEIGHT)]
        n_grams = self._is_hidden.shape[1]
        sums = [self.total.new_zeros(n_grams, band.stop - band.start, band.stop) for band in bands]
        step = max(1, _ROWS_PER_CHUNK // n_rows)
        for start in range(0, n_patterns, step):
            chunk = slice(start, start + step)
            rows = residual.take(chunk)
            total = self.total[chunk]
            ones = torch.ones_like(total[..., :1])
            torch.cat([ones, rows.values, total, *further(rows, total)], 2, out=design[chunk])
            for band, band_sums in zip(bands, sums, strict=True):
                by_pattern = design[chunk, :, band].mT @ design[chunk, :, : band.stop]
                band_sums.flatten(1).addmm_(self._is_hidden[chunk].T, by_pattern.flatten(1))
        return design, torch.cat([pad(band_sums, (0, size - band_sums.shape[2])) for band_sums in sums], 1)

    def _solve(self, grams: Tensor, moments: Tensor) -> Tensor:
        """The coefficients (p, n), from the moments (p, n) of the features' errors."""
        solution = torch.zeros_like(moments)
        for index, gram in enumerate(grams):
            features = self._gram_of_feature == index
            root = _ridged_cholesky(gram.double())
            solution[:, features] = torch.cholesky_solve(moments[:, features].double(), root).to(solution)
        return solution


def _ridged_cholesky(gram: Tensor) -> Tensor:
    """The Cholesky factor with the ridge, which grows while rounding leaves the matrix indefinite."""
    gram.diagonal().add_(_RIDGE)
    for growth in (1, 10, 100):
        gram.diagonal().mul_(1 + growth * _RELATIVE_RIDGE)
        root, failure = torch.linalg.cholesky_ex(gram)
        if not failure:
            return root
    gram.diagonal().mul_(1 + 1000 * _RELATIVE_RIDGE)
    return torch.linalg.cholesky(gram)
