"""A planted frame with a column of each type and dtype, and an imputer of it."""

import copy
import functools

import numpy as np
import pandas as pd
from seeds import numpy_generator

from conveyor import ConveyorImputer


def all_types(rows, seed=0):
    rng = numpy_generator(seed)
    size, *noise = rng.normal(size=(10, rows))

    def grade(noise, *labels):
        edges = np.linspace(-1, 1, len(labels) + 1)[1:-1]
        return np.array(labels, object)[np.searchsorted(edges, size + 0.5 * noise)]

    months = np.datetime64("1969-06") + (8 * size + noise[6]).astype(int)
    frame = pd.DataFrame(
        {
            "weight": 50 + 10 * size + noise[0],
            "load": np.exp(2.5 * size + 0.3 * noise[7]),
            "boxes": pd.array((30 + 9 * size + 3 * noise[1]).round(), "Int64"),
            "stars": grade(noise[2], 1, 2, 3, 4, 5).astype(float),
            "paid": pd.Series(grade(noise[3], "no", "yes"), dtype="string"),
            "fragile": pd.array(grade(noise[8], False, True), "boolean"),
            "port": pd.Series(grade(noise[4], "Oslo", "Łódź", "Porto", "Bari"), dtype=object),
            "size": pd.Categorical(grade(noise[5], "S", "M", "L"), ["S", "M", "L"], ordered=True),
            "dock": pd.Categorical(grade(noise[0], 7, 3, 12)),
            "sent": (
                pd.Timestamp("2024-03-01", tz="Europe/Oslo") + pd.to_timedelta((900 * size).round(), "h")
            ),
            "heading": (180 + 80 * size + 9 * noise[1]).round() % 360,
            "day": pd.to_datetime((19_800 + 90 * size + 9 * noise[2]).round(), unit="D").tz_localize(
                "Asia/Tokyo"
            ),
            "month": pd.to_datetime(months),
        }
    )
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    return frame.assign(order_id=[f"A{seed}-{row}" for row in range(rows)])


@functools.cache
def _fitted():
    return ConveyorImputer(effort="fast", options={"nodes": 2}).fit(all_types(300))


def imputer_of_all_types():
    return copy.deepcopy(_fitted())
