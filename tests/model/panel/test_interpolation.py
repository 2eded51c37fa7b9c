import numpy as np
import pytest
from seeds import numpy_generator

from conveyor.model.panel.index import PanelIndex, SortedPanel
from conveyor.model.panel.interpolation import Interpolator


def planted(seed):
    rng = numpy_generator(seed)
    index = PanelIndex(rng.integers(-1, 6, 120), rng.integers(0, 25, 120) ** 1.5)
    index.times[rng.random(120) < 0.05] = np.nan
    known = rng.random(120) < 0.7
    return index, known, rng.normal(size=120) * known


@pytest.mark.parametrize("seed", range(5))
def test_the_line_and_the_mean_are_those_of_a_loop_over_the_rows(seed):
    (groups, times), known, cells = planted(seed)
    interpolator = Interpolator(SortedPanel(PanelIndex(groups, times), 1.0), known)
    line, _, _, mean = interpolator.estimates(cells[:, None])[..., 0]
    for i in range(120):
        others = (groups == groups[i]) & (groups >= 0) & known & (np.arange(120) != i)
        assert interpolator.n_others[i] == others.sum()
        if not others.any():
            continue
        assert mean[i] == pytest.approx(cells[others].mean())
        visits = np.unique(times[others & ~np.isnan(times)])
        if len(visits) and not np.isnan(times[i]):
            means = [cells[others & (times == visit)].mean() for visit in visits]
            assert line[i] == pytest.approx(np.interp(times[i], visits, means))


@pytest.mark.parametrize("seed", range(3))
def test_no_estimate_depends_on_the_cell_itself(seed):
    index, known, cells = planted(seed)
    interpolator = Interpolator(
        SortedPanel(index, None), known, numpy_generator(seed).integers(0, 3, (2, 120))
    )
    before = interpolator.estimates(cells[:, None])
    for i in np.flatnonzero(known)[:20]:
        after = interpolator.estimates((cells + 100 * (np.arange(120) == i))[:, None])
        np.testing.assert_allclose(after[:, i], before[:, i], atol=1e-9)


def test_runs_and_distances():
    known = np.array([1, 0, 0, 0, 1, 0, 0, 1], bool)
    timeline = SortedPanel(
        PanelIndex(np.array([0] * 6 + [1] * 2), np.array([0, 2, 4, 6, 8, 10, 0, 2.0])), None
    )
    assert timeline.gap_runs(known).tolist() == [[0, 1, 2, 0, 0], [2, 1, 0, 0, 0]]
    assert Interpolator(timeline, known).distance[~known].tolist() == [0.75, 1, 0.75, 1, 1]
