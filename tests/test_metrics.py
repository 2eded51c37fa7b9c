import numpy as np
import pytest
import torch
from support import normal, punch

from conveyor import metrics

FILLS = normal(30, 4).round()
TRUTH = punch(normal(30, 4, seed=1).round())
MISS = (FILLS - TRUTH).numpy()


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        (metrics.RMSE(), np.sqrt(np.nanmean(MISS**2))),
        (metrics.MAE(), np.nanmean(abs(MISS))),
        (metrics.ColumnError(4), np.sqrt(np.nanmean(MISS**2, 0))),
        (metrics.Approximation(), 100 * (1 - np.nanmean(abs(MISS)))),
        (metrics.CategoryAccuracy(), (MISS == 0).sum() / np.isfinite(MISS).sum()),
    ],
)
def test_uneven_updates_equal_numpy_on_the_masked_cells(metric, expected):
    for rows in (slice(3), slice(3, 3), slice(3, None)):
        metric.update(FILLS[rows], TRUTH[rows], ~TRUTH[rows].isnan())
    np.testing.assert_allclose(metric.compute(), expected)


def test_coverage():
    truth = torch.tensor([0.0, 1, 2, 9])
    assert metrics.Coverage()(torch.zeros(4), torch.ones(4), truth, truth < 5) == pytest.approx(2 / 3)


def test_the_sums_follow_a_parents_device_but_not_its_dtype():
    parent = torch.nn.ModuleList([metrics.RMSE()]).to("meta", torch.float32)
    assert parent[0].total.dtype == torch.float64
    assert parent[0].total.is_meta
