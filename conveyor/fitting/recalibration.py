"""`conveyor.calibrate`: intervals, draws and repair for a conveyor that `fit` has not calibrated."""

from collections.abc import Sequence
from typing import Any, TypeVar, overload

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.inputs import with_gaps
from conveyor.core.module import evaluating
from conveyor.core.units import Raw
from conveyor.exceptions import ArgumentTypeError, OptionError
from conveyor.fitting.base.config import EFFORT_PRESETS, ColumnSpec
from conveyor.fitting.base.holdout import Holdout, hold_out_cells, missing_together
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.calibration import calibrate as calibration
from conveyor.fitting.calibration.residuals import FoldModel
from conveyor.fitting.columns.covariance import Covariance
from conveyor.fitting.columns.marginals import fit_pareto_tails
from conveyor.fitting.columns.statistics import fit_column_stats, per_column
from conveyor.fitting.default_teacher import categories_of, fit_default
from conveyor.fitting.mixture.presets import fit_variance_model
from conveyor.fitting.preparation import MIN_ROWS_TO_FILTER, random_subset
from conveyor.fitting.robust.prefilter import prefilter
from conveyor.model import bare
from conveyor.model.blend import Blend
from conveyor.model.calculator import Calculator
from conveyor.model.operations import rows_with_known_cells
from conveyor.model.predictors.base import MIN_STD
from conveyor.model.schema import TableSchema
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.steps import steps_of
from conveyor.model.unwrapping import Imputer, unwrap
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.runtime.forking import fork_safe
from conveyor.runtime.precision import full_precision
from conveyor.validation import check_at_least

Fitted = TypeVar("Fitted", bound=Calculator | Imputer)

_MAX_ROWS = 10_000
# In deviations. Further from zero, float32 would round a column's cells noticeably.
_MAX_CENTRE_IN_FLOAT32 = 1000


@overload
def calibrate(
    model: Conveyor[Any],
    x: Any,
    *,
    known: Any = ...,
    held_out: bool = ...,
    robust: bool | None = ...,
    centre: Any = ...,
    scale: Any = ...,
    names: Sequence[str] | None = ...,
    clip: bool = ...,
    seed: int = ...,
) -> Calculator: ...


@overload
def calibrate(
    model: Fitted,
    x: Any,
    *,
    known: Any = ...,
    held_out: bool = ...,
    robust: bool | None = ...,
    seed: int = ...,
) -> Fitted: ...


@fork_safe
def calibrate(
    model: Any,
    x: Any,
    *,
    known: Any = None,
    held_out: bool = False,
    robust: bool | None = None,
    centre: Any = None,
    scale: Any = None,
    names: Sequence[str] | None = None,
    clip: bool = False,
    seed: int = 0,
) -> Any:
    """Measure a model's errors on hidden cells of `x`, from which its intervals, draws and repair follow.

    A conveyor gives a `Calculator` around that very conveyor, which can be saved and exported, and with
    which the command fills a file. Calibrate that again after any further training. A calculator or an
    imputer is calibrated anew in place, and returned.

    Args:
        model: a `conveyor.nn.Conveyor`, a `Calculator`, or a fitted `ConveyorImputer`.
        x: rows as `model` takes them, with NaN for a gap. For a conveyor they are standardised.
        known: false for further gaps, whatever `x` holds there.
        held_out: whether `model` has never seen these rows. Errors on rows that it has seen are too small,
            so otherwise they are raised to at least those of the default method in cross-validation.
        robust: find the wrong cells of `x` first, and do not count them as errors. None does so for a model
            that was fitted with `robust`.
        centre, scale: how a conveyor's rows were standardised, as (table - centre) / scale. With these, the
            calculator takes rows in the table's own units.
        names: of a conveyor's columns, by which the command finds them in a file. None takes a frame's.
        clip: keep a conveyor's fills in the range of `x`, as `fit` does.
        seed: the same seed gives the same calibration.

    Example:
        >>> from conveyor.nn import CarlemanNeuron, Conveyor
        >>> mean = x.nanmean(0)
        >>> std = (x - mean).square().nanmean(0).sqrt()
        >>> z = (x - mean) / std
        >>> net = conveyor.fit_neurons(Conveyor([CarlemanNeuron(3)]), z)
        >>> calculator = conveyor.calibrate(net, z, centre=mean, scale=std)
        >>> low, high = calculator.interval(torch.tensor([0.8, torch.nan, 1.0]), level=0.99)
        >>> bool(low[1] < 0.8**2 < high[1])
        True
    """
    check_at_least("seed", seed, 0)
    seed = int(seed)
    with torch.inference_mode(False), torch.no_grad():
        if isinstance(model, Conveyor):
            z = bare.rows_for(model, with_gaps(x, known))
            bare.warn_unless_standardised(z)
            names = getattr(x, "columns", None) if names is None else names
            model, x = calculator_around(model, z, centre, scale, names, clip=clip)
            calculator = model
            former = []
        else:
            if clip or any(option is not None for option in (centre, scale, names)):
                raise ArgumentTypeError("centre, scale, names and clip are for a conveyor. Leave them out.")
            calculator, x, _ = unwrap(model, x, known)
            former = [calculator]

        rows = rows_with_known_cells(calculator, x, "Calibrating").to(calculator.columns.centre)
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed), device="cpu")
        rows = rows[order[:_MAX_ROWS]]
        is_robust = calculator.notes.get("robust", False) if robust is None else robust
        sound = _without_suspects(calculator, rows, seed) if is_robust else rows
        yardsticks = []
        if not held_out:
            yardsticks = [*former, fit_default(sound, seed, categories_of(calculator.columns))]
        calculator.calibration = measure(calculator, sound, yardsticks, seed, unfiltered=rows)

    # A table's caches are valid for as long as the notes are the same object.
    calculator.notes = dict(calculator.notes)
    if calculator.notes["method"] == "built":
        calculator.notes["choice"] = bare.describe(calculator.blend.conveyors[0])
    return model


def _without_suspects(model: Calculator, x: Raw[Tensor], seed: int) -> Raw[Tensor]:
    """The rows with gaps for the cells that a robust fit would leave out."""
    if len(x) < MIN_ROWS_TO_FILTER:
        return x
    suspects, _ = prefilter(
        Batch.from_nan(x.double()), categories_of(model.columns), model.repair_parameters, seed
    )
    return x.masked_fill(suspects.to(x.device), torch.nan)


def calculator_around(
    conveyor: Conveyor[Any],
    z: Tensor,
    centre: Any = None,
    scale: Any = None,
    names: Sequence[str] | None = None,
    *,
    clip: bool = False,
) -> tuple[Calculator, Raw[Tensor]]:
    """A conveyor with the statistics of its rows z (rows, n), uncalibrated, and those rows in units."""
    like = next(conveyor.parameters(), z)
    dtype = torch.promote_types(torch.promote_types(z.dtype, like.dtype), torch.float32)
    z = z.to(like.device, torch.float64)
    if names is not None and len(names) != z.shape[1]:
        raise OptionError(f"names has {len(names)} entries for {z.shape[1]} columns.")
    centre = per_column("centre", 0 if centre is None else centre, z[0])
    scale = per_column("scale", 1 if scale is None else scale, z[0])
    if not (centre.isfinite() & scale.isfinite()).all():
        raise OptionError(
            "centre and scale must be finite. Take them from the known cells, as nanmean does."
        )
    if ((centre / scale).abs() > _MAX_CENTRE_IN_FLOAT32).any():
        dtype = torch.float64
    rows = Batch.from_nan(z * scale + centre)

    no_columns = torch.zeros_like(centre, dtype=torch.bool)
    spec = ColumnSpec(dtype, scale)
    columns = fit_column_stats(
        ChunkedData([rows]), spec, centred=centre, clipped=clip, logarithmic=no_columns
    )
    sample = rows.take(random_subset(rows, _MAX_ROWS))
    standardised = columns.standardise(sample)
    columns.tails = fit_pareto_tails(standardised, standardised, columns, no_columns)
    covariance = Covariance.estimate(sample, columns, torch.float64)
    trend = None if covariance is None else covariance.trend(columns, sample.rows, moves_fills=False)

    if len(conveyor) == 1 and isinstance(conveyor[0], MixtureNeuron):
        blend = Blend([conveyor], like.new_zeros(1, len(centre)), None)
    else:
        blend = Blend.of_one(conveyor, fit_variance_model(standardised, seed=0))
    notes: dict[str, Any] = {"method": "built", "choice": bare.describe(conveyor), "findings": []}
    if names is not None:
        notes["names"] = [str(name) for name in names]
    calculator = Calculator(columns, blend, calibration.prior_calibration(columns), notes, trend=trend)
    return calculator.cast(dtype, blend.dtype), rows.with_nan().to(dtype)


def measure(
    model: Calculator,
    x: Raw[Tensor],
    yardsticks: Sequence[Calculator],
    seed: int,
    unfiltered: Raw[Tensor] | None = None,
) -> Calibration:
    """The model's calibration on rows (rows, N).

    Args:
        yardsticks: models whose calibrations are out of fold. Errors below the best of theirs are taken for
            those of rows that the model has seen, and are raised.
        unfiltered: the rows with their suspect cells still in.
    """
    columns = model.columns
    unfiltered = x if unfiltered is None else unfiltered
    holdout = hold_out(model, columns.to_batch(x), torch.Generator().manual_seed(seed))
    folds = [FoldModel(steps_of(model).predictor, holdout, columns.to_batch(unfiltered))]
    with full_precision(x.device), evaluating(model):
        optimism = _optimism(model, folds[0], yardsticks)
        result = calibration.calibrate(
            folds, columns, model.repair_parameters, contaminated=unfiltered is not x, optimism=optimism
        )
    if yardsticks:
        thresholds = torch.stack([each.calibration.score_quantiles.to(x) for each in yardsticks])
        result.score_quantiles = result.score_quantiles.maximum(thresholds.amin(0))
    # A conveyor's constant columns are modelled too, and would seem no better predicted than by the mean.
    result.rmse = result.rmse.masked_fill(columns.stats.minimum == columns.stats.maximum, MIN_STD)
    return result


def hold_out(model: Calculator, rows: Batch, generator: torch.Generator) -> Holdout:
    """Copies of standardised rows with cells held out, as many as the default fit calibrates on."""
    variable = missing_together(model.columns, TableSchema.of(model).compound_columns())
    max_rows = EFFORT_PRESETS["balanced"].max_holdout_rows(len(variable))
    return hold_out_cells(rows, variable, max_rows, generator)


def _optimism(model: Calculator, fold: FoldModel, yardsticks: Sequence[Calculator]) -> Tensor:
    """By what factors (n,), of at least one, the columns' errors fall short of the yardsticks' least.

    Both the squared and the absolute errors count. A model that has learnt most cells by heart, and misses
    a few by much, looks honest by the first alone.
    """
    columns = model.columns
    holdout = fold.holdout
    rmse = calibration.expected_rmse([fold], columns)
    if not yardsticks:
        return torch.ones_like(rmse)
    errors = (
        fold.predictor.predict_mean(holdout.inputs) - holdout.with_targets(holdout.inputs.values)
    ).abs()
    measured = torch.stack([rmse, (errors * holdout.mask).sum(0)])

    hidden = columns.scatter_active(holdout.mask)
    inputs = columns.restore(holdout.inputs.with_nan(), columns.centre.dtype)
    expected = torch.stack([_expected_errors(each, inputs, hidden).to(rmse) for each in yardsticks]).amin(0)
    ratios = columns.select_active(expected / columns.scale) / measured
    return ratios.nan_to_num(1.0, 1.0).amax(0).clamp_min(1)


def _expected_errors(model: Calculator, x: Raw[Tensor], cells: Tensor) -> Raw[Tensor]:
    """What a model expects (2, N): each column's RMSE, and the sum of its absolute errors in a mask."""
    columns, predictor, _, own = steps_of(model)
    std = predictor.predict(columns.to_batch(x)).std * own.std_scale
    absolute_errors = calibration.MEAN_ABSOLUTE_NORMAL * columns.errors_in_units(std)
    return torch.stack([model.expected_error, (absolute_errors * cells).sum(0)])
