"""What a fitted model does to rows in the user's units: fill, give intervals, draw, score and reconstruct.

`Calculator` calls these for plain tensors. The tables call them for rows that also have a context.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from conveyor.core.batch import Batch, Context, RawRows
from conveyor.core.inputs import as_table, check_width, refuse_infinity, with_gaps
from conveyor.core.units import Raw
from conveyor.exceptions import DataError, OptionError, StateError
from conveyor.model.panel.windows import WindowSmoother
from conveyor.model.parts import ModelParts
from conveyor.model.predictors.base import Prediction
from conveyor.model.steps import Steps, default_censoring, is_censored, steps_of
from conveyor.model.uncertainty.intervals import (
    growth_beyond_the_fit,
    interval_offsets,
    rows_beyond_the_fit,
)
from conveyor.model.uncertainty.matching import draw_parameters
from conveyor.model.uncertainty.sampling import SequentialSampler
from conveyor.model.uncertainty.scores.decisions import DecisionRule
from conveyor.model.uncertainty.scores.scorer import CellScorer
from conveyor.runtime.chunks import chunk_rows
from conveyor.runtime.dispatch import is_traced, run_kernel
from conveyor.runtime.gpu import warn_once
from conveyor.runtime.precision import full_precision
from conveyor.validation import check_probability

# Imputations of a small table are drawn together, up to about this many cells. Seeded draws depend on it.
_CELLS_DRAWN_TOGETHER = 100_000
_MIN_ROWS = 5
_LARGE_BATCH_ROWS = 10_000


def refuse_empty(model: ModelParts) -> None:
    if model.columns is None:
        raise StateError("This Calculator is empty: load a state_dict, or use conveyor.fit.")


def refuse_sequences(model: ModelParts, remedy: str) -> None:
    """Raise for a model of windows, where only one of single rows will do."""
    if model.takes_sequences:
        raise OptionError(f"This model was fitted with sequences=True, and takes only windows. {remedy}")


def as_input(model: ModelParts, x: Any, known: Any = None) -> Raw[Tensor]:
    """`x` as a floating-point tensor (..., N), or an error that says why the model cannot take it."""
    refuse_empty(model)
    model.gather_constants()
    centre = model.columns.centre
    table = as_table(x, centre.dtype)
    check_width(table, centre.shape[0])
    if not isinstance(x, Tensor):
        # An array has no device of its own, and MPS has no float64.
        table = table.to(centre.device, torch.float32 if centre.is_mps else None)
    return table if known is None else with_gaps(table, known)


def as_finite_input(model: ModelParts, x: Any, known: Any = None) -> Raw[Tensor]:
    """Like `as_input`, and on a CPU an infinity is an error too."""
    x = as_input(model, x, known)
    # On an accelerator, looking for one would make the host wait.
    if x.is_cpu and not is_traced(x):
        refuse_infinity(x)
    return x


def with_context(model: ModelParts, x: Raw[Tensor]) -> RawRows:
    """An input (..., N) as rows (rows, N). Those of windows get their panel features."""
    rows = x.reshape(-1, x.shape[-1])
    if not isinstance(model.smoother, WindowSmoother):
        return RawRows(rows)
    if x.ndim < 2 or x.shape[-2] == 0:
        raise DataError(
            f"This model takes windows of the shape (batch, time, {x.shape[-1]}), not {tuple(x.shape)}. "
            "Give a single row as a window of one: x[None, None]."
        )
    batch = model.columns.to_batch(rows)
    transformed = steps_of(model).predictor.coding.transform(batch.values) * batch.known
    shape = (-1, x.shape[-2], transformed.shape[1])
    with full_precision(x.device):
        features = model.smoother.window_features(
            Batch(transformed.reshape(shape), batch.known.reshape(shape))
        )
    return RawRows(rows, panel_features=features)


def as_rows(model: ModelParts, x: Any) -> Raw[Tensor]:
    """Like `as_finite_input`, with the leading dimensions flattened: (rows, N)."""
    x = as_finite_input(model, x)
    return x.reshape(-1, x.shape[-1])


def rows_with_known_cells(model: ModelParts, x: Any, task: str) -> Raw[Tensor]:
    """The rows (rows, N) of `x` that are not all gaps, or an error if they are too few for the task."""
    rows = as_rows(model, x).detach()
    rows = rows[~rows.isnan().all(1)]
    if len(rows) < _MIN_ROWS:
        raise DataError(f"{task} needs at least {_MIN_ROWS} rows with known cells, not {len(rows)}.")
    return rows


def fill(model: ModelParts, rows: RawRows) -> Raw[Tensor]:
    """The rows (rows, N) with their gaps filled."""
    steps = _steps_for(model, rows)
    _advise_on_large_gpu_batch(model, rows.x)
    can_autocast = model.blend.is_dense and not is_censored(model) and rows.censoring is None
    return _map_blocks(model, steps.fill, rows, allow_autocast=can_autocast)


def _advise_on_large_gpu_batch(model: ModelParts, x: Tensor) -> None:
    if x.is_cpu or is_traced(x) or len(x) < _LARGE_BATCH_ROWS or model.blend.variance_model is not None:
        return
    message = (
        "This model solves a small system for each row, which takes hundreds of launches on a GPU. "
        'For large batches, fit with method="carleman", or turn it into layers with conveyor.distil.'
    )
    if torch.is_grad_enabled() and any(parameter.requires_grad for parameter in model.parameters()):
        message += " And unless you need gradients, call it under torch.no_grad(), which saves much memory."
    warn_once("mixtures on a GPU", message)


def interval(model: ModelParts, rows: RawRows, level: float) -> tuple[Raw[Tensor], Raw[Tensor]]:
    """The low and the high ends of prediction intervals, each (rows, N)."""
    check_probability("level", level)
    steps = _steps_for(model, rows)

    def ends(block: RawRows) -> Tensor:
        batch = steps.columns.to_batch(block.x)
        context = steps.columns.to_context(block)
        prediction = _predict(model, steps, batch, context)
        offsets = torch.stack(interval_offsets(prediction, steps.calibration, level), 1)
        result = steps.constraints.interval(block, prediction.mean, offsets, None)
        beyond = rows_beyond_the_fit(batch, steps.columns)
        if model.trend is None or beyond.shape[0] == 0:
            return result
        growth = growth_beyond_the_fit(batch.take(beyond), context.take(beyond), steps.columns, model.trend)
        grown = steps.constraints.interval(
            block.take(beyond), prediction.mean[beyond], offsets[beyond], growth
        )
        return result.index_copy(0, beyond, grown)

    low, high = _map_blocks(model, ends, rows).unbind(1)
    return low, high


def _predict(model: ModelParts, steps: Steps, batch: Batch, context: Context) -> Prediction:
    """The gaps' distributions, by the whole model's kernel if the rows have no context."""
    has_context = any(field is not None for field in context)
    moments = None if has_context else run_kernel("moments", model, batch.without_box())
    if moments is None:
        return steps.predictor.predict(batch, context)
    return Prediction(*moments.to(batch.values.dtype).unbind(1))


@torch.no_grad()
def sample(
    model: ModelParts,
    rows: RawRows,
    n_draws: int,
    parameter_generator: torch.Generator | None,
    cell_generator: torch.Generator | None,
) -> Raw[Tensor]:
    """Imputations (n_draws, rows, N).

    Args:
        parameter_generator: for the model's own uncertainty. Pieces of one table need it in the same state.
        cell_generator: for the cells' draws.
    """
    if n_draws < 1:
        raise OptionError(f"draws must be at least 1, not {n_draws}.")
    steps = _steps_for(model, rows)
    donors = steps.calibration.donors

    def draw_together(count: int) -> Tensor:
        noise = None if donors is None else draw_parameters(donors, count, parameter_generator)
        sampler = SequentialSampler(
            steps.predictor, steps.calibration, steps.columns, noise, cell_generator
        )

        def draw(block: RawRows) -> Tensor:
            drawn = sampler(steps.columns.to_batch(block.x), steps.columns.to_context(block), count)
            return torch.stack(
                [steps.constraints.fill(block, points, round_off=True) for points in drawn], 2
            )

        return _map_blocks(model, draw, rows).movedim(-1, 0)

    together = 1 + _CELLS_DRAWN_TOGETHER // (1000 + rows.x.numel())
    return torch.cat([draw_together(min(together, n_draws - done)) for done in range(0, n_draws, together)])


@torch.no_grad()
def scores(model: ModelParts, rows: RawRows) -> Tensor:
    """How suspect each known cell is, (rows, N), from zero up."""
    columns = model.columns
    parameters = model.repair_parameters
    _, predictor, _, calibration = steps_of(model, panel=rows.panel_features is not None)
    scorer = CellScorer(predictor, columns, calibration.std_scale, calibration.rmse, parameters)
    is_constant = columns.is_constant

    def score(block: RawRows) -> Tensor:
        x = block.x
        result = scorer(columns.to_batch(x), columns.to_context(block._replace(censoring=None)))
        result = columns.scatter_active(result).to(x.dtype)
        if model.relations is not None and columns.tails is not None:
            # Beyond the observed range, a total may well have been worked out from a wrong part.
            is_in_range = x == x.clamp(*columns.observed_range)
            result = result.masked_fill(model.relations.is_in_satisfied_relation(x) & is_in_range, 0)
        differs = (x - columns.centre).abs() > 1e-6 * columns.centre.abs()
        return result.masked_fill(is_constant & differs, parameters.certain_score)

    return _map_blocks(model, score, rows)


def decision_rule(model: ModelParts, *, panel: bool = False) -> DecisionRule:
    """What the scores mean, for single rows or for those of a panel."""
    return DecisionRule(steps_of(model, panel=panel).calibration, model.repair_parameters)


def reconstruct(model: ModelParts, rows: RawRows, factors: int) -> Raw[Tensor]:
    """Every cell (rows, N) from the first neurons alone, without the trees."""
    columns, predictor, constraints, _ = steps_of(model)

    def estimate(block: RawRows) -> Tensor:
        encoded = predictor.coding.encode(columns.to_batch(block.x))
        points = predictor.coding.decode(model.blend.reconstruction(encoded, factors))
        # Only the gaps' estimates are constrained.
        return torch.where(
            block.x.isnan(), constraints.fill(block, points), columns.restore(points, block.x.dtype)
        )

    return _map_blocks(model, estimate, rows)


def encode(model: ModelParts, rows: RawRows) -> Tensor:
    """The rows' positions along all the factors, side by side."""
    coding = steps_of(model).predictor.coding

    def positions(block: RawRows) -> Tensor:
        return model.blend.positions(coding.encode(model.columns.to_batch(block.x))).to(block.x.dtype)

    return _map_blocks(model, positions, rows)


def _steps_for(model: ModelParts, rows: RawRows) -> Steps:
    """The steps that suit these rows' context."""
    censored = rows.censoring is not None or is_censored(model)
    return steps_of(model, panel=rows.panel_features is not None, censored=censored)


def _map_blocks(
    model: ModelParts, function: Callable[[RawRows], Tensor], rows: RawRows, *, allow_autocast: bool = False
) -> Tensor:
    """Apply a function to blocks of the rows, which bounds the memory. Each gets the model's censoring."""
    blocks = [rows] if is_traced(rows.x) else _blocks(model, rows)
    censoring = default_censoring(model)
    with contextlib.nullcontext() if allow_autocast else full_precision(rows.x.device):
        results = [function(block.with_default_censoring(censoring)) for block in blocks]
    return results[0] if len(results) == 1 else torch.cat(results)


def _blocks(model: ModelParts, rows: RawRows) -> list[RawRows]:
    """At least one block of consecutive rows. Seeded draws depend on their size."""
    n_rows, width = rows.x.shape
    # A narrow row is copied several times on its way. A wide one's copies must not make blocks tiny.
    numbers_per_row = min(8 * width, 128 + width) * (4 if is_censored(model) else 1)
    size = chunk_rows(numbers_per_row, rows.x.device)
    return [rows.take(slice(start, start + size)) for start in range(0, max(1, n_rows), size)]
