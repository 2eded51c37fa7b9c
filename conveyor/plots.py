"""Pictures of a model and its table, as matplotlib figures.

`model` is a fitted `ConveyorImputer` with a table that it takes, or a `Calculator` or a
`conveyor.nn.Conveyor` with a tensor or array.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from conveyor.exceptions import ArgumentTypeError
from conveyor.extras import require
from conveyor.fitting.recalibration import calculator_around, hold_out, measure
from conveyor.model.bare import as_calculator, rows_for
from conveyor.model.calculator import Calculator
from conveyor.model.operations import as_rows, rows_with_known_cells
from conveyor.model.outlines import outline
from conveyor.model.steps import steps_of
from conveyor.model.types import Angle, Date, Integer, Levels, OneHot
from conveyor.nn.conveyor import Conveyor
from conveyor.tables.imputation.edit_report import NO_BETTER_THAN_MEAN
from conveyor.tables.imputation.evaluation import Score, evaluate
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.encoder import Field
from conveyor.tables.schema.values import Values

__all__ = ["column_errors", "curves", "distributions", "factor_errors", "gap_map"]

_KNOWN_COLOUR = "#9fb3c8"
_FILLED_COLOUR = "#d9480f"
_MODEL_COLOUR = "#1864ab"
_FIGURE_WIDTH = 10
_MAX_LABELS = 130
_MAX_POINTS = 1500
_MAX_STRIPES = 400
_MAX_HISTOGRAMS = 12
# The pairs of columns that `curves` shows, by their ranks from the best predicted.
_PAIRS_OF_RANKS = ((0, 1), (0, 2), (1, 2), (2, 3), (4, 5), (0, 5))


def gap_map(model: Any, table: Any) -> Any:
    """Where the gaps are. Each stripe is some consecutive rows, darker for more gaps.

    Example:
        >>> conveyor.plots.gap_map(imputer, trees).savefig("gap_map.png")
    """
    table_model, rows = _bind(model, table)
    names = [_label(field.column.name) for field in table_model.encoder.fields]
    n_rows = len(rows.gaps)
    stripes = np.stack([stripe.mean(0) for stripe in np.array_split(rows.gaps, min(n_rows, _MAX_STRIPES))])
    figure, (panel,) = _figure(1, 1, height=4)
    colormap = require("matplotlib.colors", "report").LinearSegmentedColormap.from_list(
        "", ["#edf2f7", _FILLED_COLOUR]
    )
    extent = (-0.5, len(names) - 0.5, n_rows + 0.5, 0.5)
    panel.imshow(stripes, colormap, aspect="auto", interpolation="nearest", vmin=0, vmax=1, extent=extent)
    step = math.ceil(len(names) / _MAX_LABELS)
    font_size, rotation = (8, 35) if len(names) <= 30 else (5, 90)
    panel.set_xticks(
        range(0, len(names), step), names[::step], rotation=rotation, ha="right", size=font_size
    )
    panel.set_ylabel("row")
    return figure


def column_errors(model: Any, table: Any, scores: Sequence[Score] | None = None) -> Any:
    """Each column's error on hidden cells, as a share of that of the mean or the commonest level.

    On rows that the model was fitted on, the errors are too small.

    Example:
        >>> conveyor.plots.column_errors(imputer, trees).savefig("column_errors.png")
    """
    if scores is None:
        table_model, rows = _bind(model, table)
        _, scores = evaluate(table_model.encoder, rows, table_model)
    ranked = sorted((score for score in scores if not np.isnan(score.ratio)), key=lambda score: score.ratio)
    ranked = ranked[:: max(1, math.ceil(len(ranked) / _MAX_LABELS))]
    n_panels = 1 + (len(ranked) > 16) + (len(ranked) > 60)
    bars_per_panel = max(1, math.ceil(len(ranked) / n_panels))
    figure, panels = _figure(1, n_panels, height=0.9 + 0.19 * bars_per_panel, sharex=True)
    for index, panel in enumerate(panels):
        shown = ranked[index * bars_per_panel : (index + 1) * bars_per_panel]
        ratios = [score.ratio for score in shown]
        colours = [_MODEL_COLOUR if ratio < NO_BETTER_THAN_MEAN else _KNOWN_COLOUR for ratio in ratios]
        panel.barh(range(len(shown)), ratios, color=colours)
        panel.set_yticks(range(len(shown)), [_label(score.name) for score in shown])
        panel.axvline(1, color="black", linewidth=0.8)
        panel.set(ylim=(bars_per_panel - 0.4, -0.6), xlabel="error / the mean's error")
    return figure


def factor_errors(model: Any, table: Any = None) -> Any:
    """Validation curves: the held-out error, in allowances, against the factors or the nodes.

    A model from a fit has its curves. For a conveyor of your own, give a `table` to measure one on.

    Example:
        >>> conveyor.plots.factor_errors(imputer).savefig("factor_errors.png")
    """
    all_curves = _validation_curves(model, table)
    units = sorted({curve["unit"] for curve in all_curves})
    figure, panels = _figure(1, len(units), height=3, sharey=True)
    for panel, unit in zip(panels, units, strict=True):
        shown = [curve for curve in all_curves if curve["unit"] == unit]
        for curve in shown:
            panel.plot(
                [*map(int, curve["errors"])], curve["errors"].values(), "o-", ms=4, label=curve["name"]
            )
        sizes = sorted({int(size) for curve in shown for size in curve["errors"]})
        ticks = sizes[:: 1 + len(sizes) // 15]
        panel.set(xlabel=unit, xscale="log" if unit == "nodes" else "linear")
        panel.minorticks_off()
        panel.set_xticks(ticks, map(str, ticks))
        panel.legend(frameon=False, fontsize=8)
    panels[0].set_ylabel("RMSE on hidden cells")
    return figure


@torch.no_grad()
def _validation_curves(model: Any, table: Any) -> list[dict[str, Any]]:
    """The fit's curves, or else the error on hidden cells of the table after each neuron."""
    notes = getattr(getattr(model, "model_", model), "notes", {})
    if "trials" in notes:
        return notes["trials"]
    if table is None:
        raise ArgumentTypeError("This model was not made by a fit. Give factor_errors a table as well.")
    calculator = as_calculator(model, table)
    x = rows_with_known_cells(calculator, table, "A validation curve").to(calculator.device)
    holdout = hold_out(calculator, calculator.columns.to_batch(x), torch.Generator().manual_seed(0))
    errors = {}
    for factors in range(1, calculator.factors + 1):
        fills = calculator.blend.reconstruction(holdout.inputs, factors)
        errors[str(factors)] = float(holdout.errors(fills).square().mean().sqrt())
    return [{"name": "conveyor", "unit": "factors", "errors": errors}]


@torch.no_grad()
def first_curve(model: Calculator, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Points (m, N) along the first curved neuron that heads a conveyor, and their weights (m,)."""
    coding = steps_of(model).predictor.coding
    points, weights = outline(model.blend, coding.encode(model.columns.to_batch(x)).cast(model.blend.dtype))
    points = points.to(model.columns.centre.dtype)
    return model.columns.restore(coding.decode(points), torch.float32).cpu().numpy(), weights.cpu().numpy()


def curves(model: Any, table: Any) -> Any:
    """The first fitted curve through the known cells, in the pairs of columns that are predicted best.

    Example:
        >>> conveyor.plots.curves(imputer, trees).savefig("curves.png")
    """
    table_model, rows = _bind(model, table)
    encoder = table_model.encoder
    values = rows.values[:: math.ceil(len(rows.values) / _MAX_POINTS)]
    points, weights = first_curve(table_model.calculator, table_model.to_tensor(values))
    pairs = _best_pairs(table_model, values)
    n_lines = 2 if len(pairs) > 3 else 1
    figure, panels = _figure(n_lines, 3, height=3 * n_lines)
    # A mixture is drawn as its components, joined by a faint line.
    line_style = {"linewidth": 0.5, "alpha": 0.6} if weights.any() else {"linewidth": 2}
    for panel, pair in zip(panels, pairs, strict=False):
        panel.scatter(*values[:, pair].T, s=7, color=_KNOWN_COLOUR, alpha=0.7, linewidths=0)
        curve = points[:, [encoder.first_columns[j] for j in pair]].T
        panel.plot(*curve, color=_MODEL_COLOUR, **line_style)
        panel.scatter(
            *curve, s=weights * len(weights) ** 0.5 * 80, color=_MODEL_COLOUR, linewidths=0, zorder=3
        )
        for axis, j in zip((panel.xaxis, panel.yaxis), pair, strict=True):
            _set_ticks(axis, encoder.fields[j])
            axis.set_label_text(_label(encoder.fields[j].column.name, 32), size=9)
    return _hide_unused(
        figure, panels, len(pairs), "There are no two columns of numbers to draw a curve in."
    )


def _best_pairs(model: TableModel, values: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of well-predicted fields, the continuous ones first, that some row has both of."""
    errors = model.relative_errors()
    columns = [field.column for field in model.encoder.fields]
    ranked = [
        j
        for j, column in enumerate(columns)
        if not isinstance(column.type, OneHot | Angle) and column.name in errors
    ]
    ranked.sort(key=lambda j: (bool(columns[j].levels), errors[columns[j].name]))
    pairs = [(ranked[a], ranked[b]) for a, b in _PAIRS_OF_RANKS if b < len(ranked)]
    return [(a, b) for a, b in pairs if np.isfinite(values[:, a] + values[:, b]).any()]


def distributions(model: Any, table: Any) -> Any:
    """Histograms of the known and the filled values, in the twelve columns with the most gaps.

    Example:
        >>> conveyor.plots.distributions(imputer, trees).savefig("distributions.png")
    """
    table_model, rows = _bind(model, table)
    fills = table_model.fill(rows)
    n_gaps = rows.gaps.sum(0)
    has_both = (n_gaps > 0) & np.isfinite(rows.values).any(0)
    shown = [j for j in np.argsort(-n_gaps, kind="stable") if has_both[j]][:_MAX_HISTOGRAMS]
    n_lines = max(1, math.ceil(len(shown) / 4))
    figure, panels = _figure(n_lines, 4, height=2.1 * n_lines)
    for panel, j in zip(panels, shown, strict=False):
        field = table_model.encoder.fields[j]
        known = _without_nan(rows.values[:, j])
        filled = _without_nan(fills[:, j])
        bins = _bin_edges(np.concatenate([known, filled]), field)
        panel.hist(known, bins, density=True, color=_KNOWN_COLOUR, label="known")
        panel.hist(
            filled, bins, density=True, histtype="step", color=_FILLED_COLOUR, linewidth=1.5, label="filled"
        )
        panel.set_title(f"{_label(field.column.name)} ({n_gaps[j]:,} filled)", size=9)
        panel.set_yticks([])
        _set_ticks(panel.xaxis, field)
    if shown:
        panels[0].legend(frameon=False, fontsize=8)
    return _hide_unused(figure, panels, len(shown), "The table has no gaps.")


def _without_nan(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _bin_edges(values: np.ndarray, field: Field) -> np.ndarray:
    """A bin for each of a few whole numbers or levels, and otherwise even bins."""
    if isinstance(field.column.type, Levels | Integer) and np.ptp(values) <= 40:
        return np.arange(values.min() - 0.5, values.max() + 1)
    return np.histogram_bin_edges(values, 24)


def _bind(model: Any, table: Any) -> tuple[TableModel, Values]:
    """Any kind of model as a `TableModel`, and its table as parsed rows."""
    if isinstance(model, Conveyor):
        with torch.no_grad():
            model, x = calculator_around(model, rows_for(model, table))
            model.calibration = measure(model, x, yardsticks=[], seed=0)
    if isinstance(model, Calculator):
        values = as_rows(model, table).detach().cpu().double().numpy()
        return TableModel.of_numbers(model), Values(values, np.isnan(values))
    table_model, _, rows = model._prepare(table)
    return table_model, rows


def _figure(n_rows: int, n_columns: int, *, height: float, **options: Any) -> tuple[Any, Any]:
    """A figure, and its panels as a flat array."""
    figure = require("matplotlib.figure", "report").Figure((_FIGURE_WIDTH, height), layout="constrained")
    panels = figure.subplots(n_rows, n_columns, squeeze=False, **options).ravel()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, panels


def _label(text: Any, max_length: int = 24) -> str:
    """A text made short and printable, with no dollar sign for matplotlib to take as mathematics."""
    text = "".join(character if character.isprintable() else " " for character in str(text))
    if len(text) > max_length:
        text = text[: max_length - 1] + "…"
    return text.replace("$", r"\$")


def _set_ticks(axis: Any, field: Field) -> None:
    """Give an axis ticks that read as the column's cells do."""
    column = field.column
    locator = require("matplotlib.ticker", "report").MaxNLocator
    if isinstance(column.type, Levels) and len(column.levels) <= 6:
        axis.set_ticks(range(len(column.levels)), [_label(level, 8) for level in column.levels])
    elif isinstance(column.type, Integer):
        axis.set_major_locator(locator(5, integer=True))
    elif isinstance(column.type, Date):
        axis.set_major_locator(locator(2))
        axis.set_major_formatter(lambda day, _: _label(field.cell_format.write(np.array([day]))[0], 10))


def _hide_unused(figure: Any, panels: Any, n_used: int, message_if_empty: str) -> Any:
    for panel in panels[n_used:]:
        panel.set_visible(False)
    if n_used == 0:
        figure.set_figheight(0.5)
        figure.text(0.01, 0.5, message_if_empty, va="center")
    return figure
