"""Draw docs/images/series.png: a planted series with outages, its fills and their interval."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from conveyor import ConveyorImputer

PATH = Path(__file__).resolve().parent.parent / "docs" / "images" / "series.png"
_SHOWN = slice(300, 440)


def main() -> None:
    rng = np.random.default_rng(0)
    hours = np.arange(1500.0)
    truth = pd.Series(12 + 2 * np.sin(hours * np.pi / 12) + 0.35 * rng.normal(size=len(hours)).cumsum())
    gaps = (hours % 70 >= 52) | (hours % 70 // 4 == 8)
    table = pd.DataFrame({"hour": hours, "temperature": truth.mask(gaps)})
    imputer = ConveyorImputer(time="hour").fit(table)
    fills, low, high = (
        frame.temperature[_SHOWN] for frame in (imputer.transform(table), *imputer.interval(table))
    )
    hours = hours[_SHOWN]
    gaps = gaps[_SHOWN]

    figure = Figure(figsize=(9, 3), layout="constrained")
    panel = figure.subplots()
    panel.fill_between(hours, low, high, color="#d9480f", alpha=0.15, linewidth=0, label="90% interval")
    panel.plot(hours, table.temperature[_SHOWN], ".-", color="#1864ab", label="known")
    panel.plot(hours, fills.where(gaps), ".-", color="#d9480f", label="filled")
    panel.plot(hours, truth[_SHOWN].where(gaps), "x", color="0.4", ms=4, label="hidden truth")
    panel.set(xlabel="hour", ylabel="temperature")
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(PATH, dpi=100)


if __name__ == "__main__":
    main()
