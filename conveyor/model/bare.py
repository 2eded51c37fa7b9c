"""A conveyor that a user has built, as a model that takes standardised rows."""

import warnings
from typing import Any

import torch
from torch import Tensor

from conveyor.core.inputs import as_table, check_width, is_stream, refuse_infinity
from conveyor.exceptions import ArgumentTypeError, DataError, DataWarning
from conveyor.model.blend import Blend
from conveyor.model.calculator import Calculator
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.statistics.zero_inflation import ZeroInflation
from conveyor.nn.conveyor import Conveyor
from conveyor.nn.mixture.converters import unit_converters
from conveyor.nn.mixture.low_rank_covariance import LowRankCovariance
from conveyor.nn.mixture.neuron import MixtureNeuron
from conveyor.nn.mixture.summator import MixtureSummator

# A column counts as standardised if its mean is this near to zero, and its standard deviation is within
# this factor of one.
_MAX_MEAN = 1
_MAX_STD_RATIO = 3


def as_calculator(model: Calculator | Conveyor[Any], x: Any) -> Calculator:
    """A calculator as it is. Around a conveyor, one that fills just as it does, and is not calibrated.

    Args:
        x: some rows (..., n), which tell the width where the neurons do not.
    """
    if isinstance(model, Calculator):
        return model
    if not isinstance(model, Conveyor):
        raise ArgumentTypeError(
            f"Expected what conveyor.fit returns, or a conveyor.nn.Conveyor, not {type(model).__name__}. "
            "An imputer has its model as `model_`, and a single neuron goes into Conveyor([neuron])."
        )
    x = as_table(x, torch.float32)
    check_width(x, model.in_features or x.shape[-1])
    like = next(model.parameters(), x)
    zeros = like.new_zeros(x.shape[-1]).detach()
    counts = (~x.isnan()).reshape(-1, len(zeros)).sum(0).to(zeros.device)
    blend = Blend.of_one(model, _independent_columns(zeros))
    notes = {"method": "bare", "choice": describe(model)}
    calculator = Calculator(_unit_columns(zeros, counts), blend, Calibration.prior(zeros), notes)
    calculator.training = model.training
    return calculator


def is_bare(model: Calculator) -> bool:
    """Whether a calculator only stands in for a conveyor."""
    return model.notes["method"] == "bare"


def describe(conveyor: Conveyor[Any]) -> str:
    """A user's conveyor in words, for the summary."""
    return f"a conveyor of {', '.join(type(neuron).__name__ for neuron in conveyor)}"


def rows_for(conveyor: Conveyor[Any], x: Any) -> Tensor:
    """The rows (rows, n) of `x` that have a known cell, or an error if the conveyor cannot take them."""
    if is_stream(x):
        raise ArgumentTypeError("A conveyor needs its rows in one table. Only conveyor.fit takes chunks.")
    x = as_table(x, torch.float64).detach()
    check_width(x, conveyor.in_features or x.shape[-1])
    refuse_infinity(x)
    x = x.reshape(-1, x.shape[-1])
    if x.isnan().all():
        raise DataError("The table has no known cell. Give rows of numbers, with NaN for a gap.")
    return x[~x.isnan().all(1)]


def warn_unless_standardised(x: Tensor) -> None:
    """Warn the caller of a public function if rows (rows, n) are far from zero mean and unit variance."""
    mean = x.nanmean(0)
    std = (x - mean).square().nanmean(0).sqrt()
    is_constant = std <= torch.finfo(x.dtype).eps * mean.abs()
    is_off = (mean.abs() > _MAX_MEAN) | (std > _MAX_STD_RATIO) | (std < 1 / _MAX_STD_RATIO)
    for j in (is_off & ~is_constant).nonzero()[:1, 0].tolist():
        warnings.warn(
            f"The rows are not standardised: column {j} has the mean {mean[j]:.3g} and the deviation "
            f"{std[j]:.3g}, and the neurons assume 0 and 1. Subtract each column's mean and divide by its "
            "deviation, or call conveyor.fit, which does.",
            DataWarning,
            stacklevel=4,
        )


def _unit_columns(zeros: Tensor, counts: Tensor) -> Columns:
    """Columns that change no cell, and clip no fill."""
    ones = zeros + 1
    indices = torch.arange(len(zeros), device=zeros.device)
    return Columns(
        centre=zeros,
        scale=ones,
        clip_range=torch.stack([-ones, ones]) * torch.inf,
        box=None,
        counts=counts,
        active=indices,
        profile=torch.stack([-ones, ones, zeros, ones]),
        variable=indices,
        zero_inflation=ZeroInflation(zeros.expand(3, -1), zeros, zeros, ones),
    )


def _independent_columns(zeros: Tensor) -> MixtureNeuron:
    """The variance model that knows nothing. Its size is linear in the columns."""
    covariance = LowRankCovariance(zeros[None], zeros)
    summator = MixtureSummator(zeros[None, None], zeros[None, :1], covariance, zeros[0], df=12)
    return MixtureNeuron.from_weights(summator, unit_converters(zeros, curved=False))
