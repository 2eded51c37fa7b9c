"""Pictures of a model and its table, as matplotlib figures.

`model` is a fitted `ConveyorImputer` with a table that it takes, or a `Calculator` with a tensor or array.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from conveyor.extras import require
from conveyor.model.calculator import Calculator
from conveyor.model.column import LEVELLED
from conveyor.tables.imputation.evaluation import Score, evaluate
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.encoder import Field
from conveyor.tables.schema.values import Values

__all__ = ["column_errors", "curves", "distributions", "factor_errors", "gap_map"]

_KNOWN, _FILLED, _INK = "#9fb3c8", "#d9480f", "#1864ab"
_WIDTH = 10
_MOST_LABELS = 130
_MOST_POINTS = 1500


def _figure(rows: int, columns: int, height: float, **options: Any) -> tuple[Any, Any]:
    figure = require("matplotlib.figure", "report").Figure((_WIDTH, height), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, panels


def _label(text: Any, most: int = 24) -> str:
    """Short and printable, and with no dollar sign for matplotlib to take as mathematics."""
    text = "".join(sign if sign.isprintable() else " " for sign in str(text))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def _bind(model: Any, table: Any) -> tuple[TableModel, Values]:
    if isinstance(model, TableModel):
        return model, table
    if isinstance(model, Calculator):
        values = model.checked(table).detach().cpu().double().reshape(-1, len(model.deviation)).numpy()
        return TableModel.of_numbers(model), Values(values, np.isnan(values))
    bound, *_, rows = model._prepare(table)
    return bound, rows


def gap_map(model: Any, table: Any) -> Any:
    """Where the gaps are. Each stripe is some consecutive rows, darker for more gaps."""
    bound, rows = _bind(model, table)
    names = [_label(field.column.name) for field in bound.encoder.fields]
    stripes = np.stack([part.mean(0) for part in np.array_split(rows.gaps, min(len(rows.gaps), 400))])
    figure, (panel,) = _figure(1, 1, 4)
    colours = require("matplotlib.colors", "report").LinearSegmentedColormap.from_list(
        "", ["#edf2f7", _FILLED]
    )
    extent = (-0.5, len(names) - 0.5, len(rows.gaps) + 0.5, 0.5)
    panel.imshow(stripes, colours, aspect="auto", interpolation="nearest", vmin=0, vmax=1, extent=extent)
    step = -(-len(names) // _MOST_LABELS)
    size, slant = (8, 35) if len(names) <= 30 else (5, 90)
    panel.set_xticks(range(0, len(names), step), names[::step], rotation=slant, ha="right", size=size)
    panel.set_ylabel("row")
    return figure


def column_errors(model: Any, table: Any, scores: Sequence[Score] | None = None) -> Any:
    """Each column's error on hidden cells, as a share of that of the mean or the commonest level.

    Rows that the model was fitted on flatter it.
    """
    if scores is None:
        bound, rows = _bind(model, table)
        scores = evaluate(bound.encoder, rows, bound)[1]
    ranked = sorted((score for score in scores if not np.isnan(score.ratio)), key=lambda score: score.ratio)
    ranked = ranked[:: -(-len(ranked) // _MOST_LABELS) or 1]
    count = 1 + (len(ranked) > 16) + (len(ranked) > 60)
    each = max(1, -(-len(ranked) // count))
    figure, panels = _figure(1, count, 0.9 + 0.19 * each, sharex=True)
    for k, panel in enumerate(panels):
        own = ranked[k * each : (k + 1) * each]
        ratios = [min(score.ratio, 1.5) for score in own]
        panel.barh(range(len(own)), ratios, color=[_INK if ratio < 0.95 else _KNOWN for ratio in ratios])
        panel.set_yticks(range(len(own)), [_label(score.name) for score in own])
        panel.axvline(1, color="black", linewidth=0.8)
        panel.set(ylim=(each - 0.4, -0.6), xlabel="error / the mean's error")
    return figure


def factor_errors(model: Any) -> Any:
    """The error on hidden cells, in allowances, against the number of factors, or of a curve's nodes."""
    trials = getattr(model, "model_", model).notes["trials"]
    units = sorted({trial["unit"] for trial in trials})
    figure, panels = _figure(1, len(units), 3, sharey=True)
    for panel, unit in zip(panels, units, strict=True):
        own = [trial for trial in trials if trial["unit"] == unit]
        for trial in own:
            panel.plot(
                [*map(int, trial["errors"])], trial["errors"].values(), "o-", ms=4, label=trial["name"]
            )
        sizes = sorted({int(size) for trial in own for size in trial["errors"]})
        panel.set(xlabel=unit, xscale="log" if unit == "nodes" else "linear")
        panel.minorticks_off()
        panel.set_xticks(sizes[:: 1 + len(sizes) // 15], map(str, sizes[:: 1 + len(sizes) // 15]))
        panel.legend(frameon=False, fontsize=8)
    panels[0].set_ylabel("RMSE on hidden cells")
    return figure


@torch.no_grad()
def first_curve(model: Calculator, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Points (m, N) along the first neuron of the first conveyor that has a curve, and their weights."""
    neurons = [conveyor.neurons[0] for conveyor in model.blend.conveyors]
    neuron = next((own for own in neurons if not own.straight), neurons[0])
    points, weights = neuron.outline(model.stages.coding.encode(model.prepare(x)))
    points = model.stages.coding.decode(model.stages.coding.scores(points))
    return model.columns.restore(points, torch.float32, None).cpu().numpy(), weights.cpu().numpy()


def curves(model: Any, table: Any) -> Any:
    """The first fitted curve through the known cells, in the pairs of columns that it explains best."""
    bound, rows = _bind(model, table)
    values = rows.values[:: -(-len(rows.values) // _MOST_POINTS)]
    points, weights = first_curve(bound.calculator, bound.tensor(values))
    errors, fields = bound.relative_errors(), bound.encoder.fields
    single = [
        j for j, field in enumerate(fields) if field.column.width == 1 and field.column.name in errors
    ]
    single.sort(key=lambda j: (bool(fields[j].column.levels), errors[fields[j].column.name]))
    pairs = [
        (single[a], single[b])
        for a, b in ((0, 1), (0, 2), (1, 2), (2, 3), (4, 5), (0, 5))
        if b < len(single)
    ]
    pairs = [(a, b) for a, b in pairs if np.isfinite(values[:, a] + values[:, b]).any()]
    figure, panels = _figure(1 + (len(pairs) > 3), 3, 3 * (1 + (len(pairs) > 3)))
    for panel, pair in zip(panels, pairs, strict=False):
        panel.scatter(*values[:, pair].T, s=7, color=_KNOWN, alpha=0.7, linewidths=0)
        along = points[:, [bound.encoder.spans[j].start for j in pair]].T
        panel.plot(
            *along, color=_INK, linewidth=0.5 if weights.any() else 2, alpha=0.6 if weights.any() else 1
        )
        panel.scatter(*along, s=weights * len(weights) ** 0.5 * 80, color=_INK, linewidths=0, zorder=3)
        for axis, j in zip((panel.xaxis, panel.yaxis), pair, strict=True):
            _dress(axis, fields[j])
            axis.set_label_text(_label(fields[j].column.name, 32), size=9)
    return _trimmed(figure, panels, len(pairs), "There are no two columns of numbers to draw a curve in.")


def distributions(model: Any, table: Any) -> Any:
    """Known against filled values, in the twelve columns with the most gaps."""
    bound, rows = _bind(model, table)
    fills, gaps = bound.fill(rows), rows.gaps.sum(0)
    shown = [
        j for j in np.argsort(-gaps, kind="stable") if gaps[j] and np.isfinite(rows.values[:, j]).any()
    ][:12]
    lines = max(1, -(-len(shown) // 4))
    figure, panels = _figure(lines, 4, 2.1 * lines)
    for panel, j in zip(panels, shown, strict=False):
        field = bound.encoder.fields[j]
        known, filled = (own[~np.isnan(own)] for own in (rows.values[:, j], fills[:, j]))
        both = np.concatenate([known, filled])
        whole = field.column.kind in (*LEVELLED, "integer") and np.ptp(both) <= 40
        bins = np.arange(both.min() - 0.5, both.max() + 1) if whole else np.histogram_bin_edges(both, 24)
        panel.hist(known, bins, density=True, color=_KNOWN, label="known")
        panel.hist(
            filled, bins, density=True, histtype="step", color=_FILLED, linewidth=1.5, label="filled"
        )
        panel.set_title(f"{_label(field.column.name)} ({gaps[j]:,} filled)", size=9)
        panel.set_yticks([])
        _dress(panel.xaxis, field)
    if shown:
        panels[0].legend(frameon=False, fontsize=8)
    return _trimmed(figure, panels, len(shown), "The table has no gaps.")


def _dress(axis: Any, field: Field) -> None:
    """Ticks that read as the column's cells do."""
    if field.column.kind in LEVELLED and len(field.column.levels) <= 6:
        axis.set_ticks(range(len(field.column.levels)), [_label(level, 8) for level in field.column.levels])
    elif field.column.kind == "integer":
        axis.set_major_locator(require("matplotlib.ticker", "report").MaxNLocator(5, integer=True))
    elif field.column.kind == "date":
        axis.set_major_locator(require("matplotlib.ticker", "report").MaxNLocator(2))
        axis.set_major_formatter(lambda day, _: _label(field.cell_format.write(np.array([day]))[0], 10))


def _trimmed(figure: Any, panels: Any, used: int, otherwise: str) -> Any:
    for panel in panels[used:]:
        panel.set_visible(False)
    if not used:
        figure.set_figheight(0.5)
        figure.text(0.01, 0.5, otherwise, va="center")
    return figure
