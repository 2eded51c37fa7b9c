import numpy as np
import pandas as pd
import pytest
from support import ORCHARD, curve, punch

from conveyor import ConveyorImputer, plots


def test_the_drawn_curve_runs_through_the_data(model):
    for panel in plots.curves(model, punch(curve(200))).axes[:3]:
        rows, line = panel.collections[0].get_offsets(), panel.lines[0].get_xydata()
        assert np.abs((np.median(line, 0) - rows.mean(0)) / rows.std(0)).max() < 1


@pytest.mark.parametrize("plot", [plots.gap_map, plots.column_errors, plots.distributions])
def test_plots_of_an_imputer_name_the_frames_columns(plot):
    table = pd.read_csv(ORCHARD)
    figure = plot(ConveyorImputer("linear", factors=2, shrinkage=0.1).fit(table), table)
    assert any(
        "crop_kg" in text.get_text() for text in figure.findobj(lambda own: hasattr(own, "get_text"))
    )
