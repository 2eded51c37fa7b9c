import numpy as np
import pandas as pd
import pytest
import torch
from support import ORCHARD, curve, normal, punch, quick_fit

from conveyor import ConveyorImputer, plots


def test_the_drawn_curve_runs_through_the_data(model):
    for panel in plots.curves(model, punch(curve(200))).axes[:3]:
        rows = np.ma.compress_rows(np.ma.masked_invalid(panel.collections[0].get_offsets()))
        vertices = panel.lines[0].get_xydata()
        assert np.ptp(vertices, axis=0) == pytest.approx(np.ptp(rows, axis=0), rel=0.3)

        on_curve = np.linspace(vertices[:-1], vertices[1:], 20).reshape(-1, 2)
        to_curve = np.linalg.norm((rows[:, None] - on_curve) / rows.std(0), axis=2).min(1)
        to_mean = np.linalg.norm((rows - rows.mean(0)) / rows.std(0), axis=1)
        assert to_curve.mean() < 0.25 * to_mean.mean()


@pytest.mark.parametrize("plot", [plots.gap_map, plots.column_errors, plots.distributions])
def test_plots_of_an_imputer_name_the_frames_columns(plot):
    table = pd.read_csv(ORCHARD)
    figure = plot(ConveyorImputer("linear", factors=2, shrinkage=0.1).fit(table), table)
    assert any(
        "crop_kg" in text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))
    )


def test_a_joint_linear_neuron_is_drawn_as_its_main_axis():
    x = normal(500, 1) * torch.tensor([1, -3]) + 0.05 * normal(500, 2, seed=1)
    points, _ = plots.first_curve(quick_fit(x, "soft", nodes=1, warp=False), x)
    run, rise = points[-1] - points[0]
    assert (abs(run), rise / run) == pytest.approx((5, -3), rel=0.15)
