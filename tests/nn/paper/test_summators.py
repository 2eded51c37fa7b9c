import pytest
import torch
from support import normal, punch, same

from conveyor.core.linalg import _sweep, invert
from conveyor.nn.paper.summators import BrokenLineSummator, LinearSummator


@pytest.mark.parametrize("dimensions", [1, 2, 4])
def test_linear_summator_is_ridge_regression_on_the_known_cells(dimensions):
    y = normal(dimensions, 8)
    b = normal(8, seed=1)
    x = punch(normal(20, 8, seed=2), 0.4)
    for row, t in zip(x, LinearSummator.from_weights(y, b, 0.3)(x), strict=True):
        known = ~row.isnan()
        gram = y[:, known] @ y[:, known].T + 0.3 * torch.eye(dimensions, dtype=torch.float64)
        same(t, torch.linalg.solve(gram, y[:, known] @ (row - b)[known]), 1e-10)


@pytest.mark.parametrize("side", [0.8, 1.3])
def test_projection_on_a_broken_line_is_continuous_past_its_vertices(side):
    def arc(count):
        angles = torch.linspace(0, 3, count, dtype=torch.float64)
        return torch.stack([angles.cos(), angles.sin()], 1)

    summator = BrokenLineSummator(arc(5), False, 0.0)
    steps = summator(side * arc(3000))[:, 0].diff()
    assert 0 < steps.min() <= steps.max() < 0.003
    same(summator(arc(5))[:, 0], torch.linspace(-1, 1, 5).double(), 1e-9)


@pytest.mark.parametrize("size", [1, 6, 25])
@pytest.mark.parametrize("invert", [invert, _sweep])
def test_invert_equals_lapack(size, invert):
    roots = normal(7, size, size + 2)
    matrices = roots @ roots.mT
    inverses, log_dets = invert(matrices)
    same(inverses, matrices.inverse(), 1e-8)
    same(log_dets, matrices.logdet(), 1e-10)
