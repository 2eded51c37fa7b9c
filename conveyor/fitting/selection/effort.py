"""What is worth trying on a table of a given shape, at a given effort."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.base.rows import FOLDS
from conveyor.fitting.soft.solver import SoftSolver
from conveyor.fitting.soft.warping import choose_warp
from conveyor.nn.base.batch import Batch

# Beyond so many columns, covariances take the low-rank form: with few rows, and with any number.
_WIDE, _TOO_WIDE = 160, 256
_USUAL_WIDTH = 60


@dataclass(frozen=True)
class EffortPreset:
    """
    Args:
        rows: the most rows that the choice is made on.
        validation_rows: folds are tried until they hold this many rows out, or all five are.
        members: the most kinds of conveyor in a blend.
        copies: the most fits of each kind, from different folds.
        fineness: scales the numbers of nodes and of trees.
        tree_rows: the most rows that trees learn from.
    """

    rows: int
    validation_rows: int
    members: int
    copies: int
    size_factor: float
    tree_rows: int

    def sample_size(self, width: int) -> int:
        return min(self.rows, max(self.rows // 4, self.rows * 50 // width))

    def tree_sample_size(self, width: int) -> int:
        return min(self.tree_rows, 160 * self.tree_rows // width)

    def folds(self, rows: int, width: int) -> int:
        """How many of the folds it takes to hold `validation_rows` out, or fewer rows of a wide table."""
        wanted = self.validation_rows * min(max(_USUAL_WIDTH / width, 0.3), 1)
        return min(FOLDS, math.ceil(FOLDS * wanted / rows)) if rows >= FOLDS else 1

    def bags(self, rows: int, width: int) -> int:
        """How many stacks of trees are averaged. The smaller the table, the more that helps."""
        return max(1, min(FOLDS, round(7500 * self.size_factor / rows * min(_USUAL_WIDTH / width, 1))))

    def questions(self, width: int) -> int:
        """The most rows with hidden cells that a model is tried on."""
        return min(10 * self.validation_rows, 2**21 // width)


EFFORT_PRESETS = {
    "fast": EffortPreset(
        rows=4000, validation_rows=100, members=1, copies=1, size_factor=0.25, tree_rows=20000
    ),
    "balanced": EffortPreset(
        rows=10000, validation_rows=1000, members=3, copies=5, size_factor=1, tree_rows=60000
    ),
    "thorough": EffortPreset(
        rows=30000, validation_rows=3000, members=5, copies=5, size_factor=2, tree_rows=200000
    ),
}


def soft_solvers(
    sample: Batch,
    profile: Tensor,
    options: NeuronOptions,
    shrinkage: float | None,
    size_factor: float,
    seed: int,
) -> list[SoftSolver]:
    """Curves that err in different ways, so that a few of them blend well.

    One is in the table's own units, with a covariance at every node. One is warped, with several
    nodes to a covariance. One is broad, which suits noisy columns and those with few values.
    """
    rows, n = sample.values.shape
    plain = choose_warp(sample, profile, options.warp is True)
    warped = choose_warp(sample, profile, True) if options.warp is None else plain
    if n > _TOO_WIDE or (n > _WIDE and rows < 4 * n):
        ranks = sorted({max(1, min(rank, rows // 2)) for rank in (8, 24, int(64 * size_factor**0.5))})
        solvers = [SoftSolver(plain, 1e-3, 12, 1, 1, 5, rank) for rank in ranks]
        solvers += [SoftSolver(warped, 1e-2, 12, 16, 1, 3, ranks[len(ranks) // 2])]
    else:
        solvers = [
            SoftSolver(plain, 1e-4, tails=12, nodes=64, stretches=64, steps=5),
            SoftSolver(warped, 1e-4, tails=12, nodes=128, stretches=16, steps=5),
            SoftSolver(warped, 0.05, tails=30, nodes=256, stretches=32, steps=3),
            SoftSolver(plain, 0.3, tails=30, nodes=1, stretches=1, steps=3),
        ]
    size_factor *= 2 if rows > 5000 else 1
    # Covariances cost n² each to keep and to use, and G³ to solve with for a row of G gaps.
    cubes = float((n - sample.known.sum(1)).pow(3).mean()) if rows else 0
    affordable = size_factor * min(2**18 / n**2, 2**17 / (cubes + 1))
    return [
        replace(
            solver,
            shrinkage=solver.shrinkage if shrinkage is None else shrinkage,
            nodes=1
            if solver.nodes == 1
            else options.nodes or int(min(solver.nodes * size_factor, rows / 2)),
            stretches=2 ** (int(max(1, min(solver.stretches * size_factor, affordable))).bit_length() - 1),
            closed=options.closed,
            seed=16 * seed + i,
        )
        for i, solver in enumerate(solvers)
    ]
