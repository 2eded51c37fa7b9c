"""Known cells that were hidden in the fit, beside what the model made of them."""

from typing import NamedTuple

import numpy as np
import torch

from conveyor.model.column import LEVELLED
from conveyor.nn.statistics.tails import compared
from conveyor.tables.imputation.model import TableModel

_MOST_PICTURES, _MOST_POINTS = 6, 250
_FEWEST_VALUES = 3


class Picture(NamedTuple):
    """`points` are pairs of a true value and its fill, from 0 at `low` to 100 at `high`."""

    name: str
    points: list[list[float]]
    low: str
    high: str
    by_ratios: bool


def pictures(model: TableModel, gaps: np.ndarray) -> list[Picture]:
    """For the columns of quantities with the most gaps. A model of format 1 keeps no hidden cells."""
    columns, found = model.calculator.columns, list[Picture]()
    donors = model.calculator.forecaster(model.encoder.keys is not None).calibration.donors
    if donors is None:
        return found
    places = {int(columns.active[own]): (k, own) for k, own in enumerate(donors.columns.tolist())}
    for j in np.argsort(-gaps, kind="stable").tolist():
        (column, _, cell_format), at = model.encoder.fields[j], model.encoder.spans[j].start
        if column.kind in LEVELLED or at not in places or j in model.encoder.key_fields:
            continue
        (k, inside), tails = places[at], columns.tails
        count = int(donors.counts[k])
        pairs = donors.pool[[2, 0], k, : count : -(-count // _MOST_POINTS)].cpu()
        if len(pairs[0].unique()) < _FEWEST_VALUES:
            continue
        knee = tails.asinh_scale[inside].cpu() if tails else torch.zeros(())
        ends = torch.stack(pairs[0].aminmax())
        low, high = compared(ends, knee)
        points = (
            ((compared(pairs, knee) - low) / (high - low) * 100).clamp(0, 100).T.double().round(decimals=1)
        )
        values = column.decode(
            (ends * columns.scale[at].cpu() + columns.centre[at].cpu()).numpy()[:, None], True
        )
        texts = [str(own).removesuffix(" 00:00:00") for own in cell_format.write(values)]
        found.append(Picture(column.name, points.tolist(), texts[0], texts[1], bool(knee > 0)))
        if len(found) == _MOST_PICTURES:
            break
    return found
