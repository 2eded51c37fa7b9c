"""The columns' statistics, against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats
from seeds import numpy_generator
from support import curve, punch, same

from conveyor.core.batch import Batch
from conveyor.exceptions import OptionError
from conveyor.fitting.base.config import ColumnSpec
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.marginals import fit_pareto_tails
from conveyor.fitting.columns.statistics import fit_column_stats


def columns_of(x, chunk_rows=10_000, bounds=None, **spec):
    rows = ChunkedData([Batch.from_nan(chunk) for chunk in x.split(chunk_rows)])
    logarithmic = torch.zeros(x.shape[1], dtype=torch.bool)
    return fit_column_stats(
        rows, ColumnSpec(**spec), centred=True, clipped=True, logarithmic=logarithmic, bounds=bounds
    )


@pytest.mark.parametrize("chunk_rows", [7, 300])
def test_centres_scales_and_ranges_are_numpys_in_any_chunks(chunk_rows):
    x = punch(curve(300)).numpy()
    columns = columns_of(torch.from_numpy(x), chunk_rows)
    np.testing.assert_allclose(columns.centre, np.nanmean(x, 0), atol=1e-12)
    np.testing.assert_allclose(columns.scale, np.nanstd(x, 0))
    np.testing.assert_array_equal(columns.clip_range, [np.nanmin(x, 0), np.nanmax(x, 0)])
    np.testing.assert_array_equal(columns.counts, (~np.isnan(x)).sum(0))


def test_huge_values_and_a_far_offset_keep_their_scale():
    x = curve(200)[:, :1]
    columns = columns_of(torch.cat([x, 1e200 * x, 1e9 + x], 1))
    same(columns.scale / columns.scale[0], x.new_tensor([1, 1e200, 1]), 1e-6)


def test_constant_and_empty_columns_are_not_modelled():
    x = curve(50)
    x[:, 1] = 7
    x[:, 3] = torch.nan
    columns = columns_of(x)
    assert columns.active.tolist() == [0, 2, 4]
    assert columns.centre[1] == 7


def test_a_categorys_levels_share_one_variable_and_one_scale():
    levels = torch.nn.functional.one_hot(torch.tensor([0] * 45 + [1] * 4 + [2]))
    columns = columns_of(torch.cat([curve(50)[:, :1], levels], 1), categories=[[1, 2, 3]])
    assert columns.variable.tolist() == [0, 1, 1, 1]
    assert columns.scale[1:].tolist() == [1, 1, 1]


def test_a_bound_replaces_the_observed_limit_on_its_own_side():
    x = torch.tensor([[1.0, 1], [3, 3]], dtype=torch.float64)
    bounds = x.new_tensor([[0, torch.nan], [torch.nan, 2]])
    assert columns_of(x, bounds=bounds).clip_range.tolist() == [[0, 1], [3, 2]]


def test_a_given_scale_must_be_positive():
    with pytest.raises(OptionError, match="positive"):
        columns_of(curve(10), scale=[1, 1, 0, 1, 1])


def test_only_a_column_of_mostly_zeros_is_inflated():
    rng = numpy_generator(0)
    amounts = rng.exponential(50, (1000, 2))
    amounts[:800, 0] = 0
    columns = columns_of(torch.from_numpy(amounts))
    inflation = columns.zero_inflation
    assert inflation.share.tolist() == pytest.approx([0.2, 0])
    assert inflation.mean_excess[0] * columns.scale[0] == pytest.approx(amounts[800:, 0].mean())


@pytest.mark.parametrize("shape", [0.2, 0.6])
def test_a_tail_has_the_shape_and_the_scale_of_its_pareto_distribution(shape):
    # Exact quantiles, so that no seed matters.
    side = stats.genpareto.ppf((np.arange(2000) + 0.5) / 2000, shape, scale=3)
    x = torch.from_numpy(np.r_[-side, 0, side])[:, None]
    columns = columns_of(x)
    rows = Batch.from_nan((x - columns.centre) / columns.scale)
    tails = fit_pareto_tails(rows, rows, columns, torch.tensor([False]))
    for share, scale, fitted_shape in tails.sides[..., 0].tolist():
        assert share == pytest.approx(0.5, abs=0.001)
        assert fitted_shape == pytest.approx(shape, abs=0.02)
        assert scale * float(columns.scale) == pytest.approx(3, rel=0.03)
