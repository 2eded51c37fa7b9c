"""`conveyor.fit`: its arguments, and their checks."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from tqdm.auto import tqdm

from conveyor.core.batch import RawRows
from conveyor.core.inputs import with_gaps
from conveyor.exceptions import ArgumentTypeError, DataError, OptionError
from conveyor.fitting.assembly import assemble
from conveyor.fitting.base.config import EFFORT_PRESETS, ColumnSpec, FitConfig
from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.fitting.base.options import Effort, Method, NeuronOptions
from conveyor.fitting.base.reading import read_table
from conveyor.fitting.columns.exact_relation import Relation
from conveyor.fitting.panel.smoother import PanelSample
from conveyor.fitting.panel.windows import WindowReader
from conveyor.model.calculator import Calculator
from conveyor.model.panel.smoother import PanelSmoother
from conveyor.model.panel.windows import WindowSmoother
from conveyor.nn.paper.converters import MAX_CURVED_DIMENSIONS
from conveyor.runtime.forking import fork_safe
from conveyor.runtime.precision import full_precision
from conveyor.validation import check_at_least, check_choice

PerColumn = float | Sequence[float | None] | None


class TableInput(NamedTuple):
    """What a table passes to `fit`: its chunks, and a panel sample that is ready after them.

    A table's numbers are always float64, and not by its user's choice, so its mixtures may be float32.
    """

    chunks: Iterable[RawRows]
    panel: Callable[[], PanelSample | None]
    finds_relations: bool = True
    compounds: Sequence[range] = ()
    relations: Sequence[Relation] = ()


@fork_safe
def fit(
    x: Any,
    method: Method = "auto",
    factors: int | None = None,
    scale: PerColumn = None,
    bounds: tuple[PerColumn, PerColumn] | None = None,
    shrinkage: float | None = None,
    robust: bool = False,
    seed: int = 0,
    *,
    known: Any = None,
    sequences: bool = False,
    past_only: bool = False,
    effort: Effort = "balanced",
    categories: Sequence[Sequence[int]] = (),
    names: Sequence[str] | None = None,
    progress: bool = False,
    fabric: Any = None,
    **options: Any,
) -> Calculator:
    """Fit a calculator to a table with gaps.

    Args:
        x: a tensor or array (rows, N), with NaN for a gap, or an iterable of such chunks, which
            may be larger than memory. The model takes its dtype and device.
        method: "auto" is an ensemble of Student-t mixtures with boosted trees, and "soft" the same without
            the trees. "carleman" is a conveyor of Carleman layers, fitted in closed form. "linear",
            "quasilinear" and "soc" are the paper's conveyors.
        factors: the number of neurons: stacked for the paper's methods and for layers, side by side for
            "soft" and "auto". None takes the fewest that do about as well as any number.
        scale: what each column is divided by, the paper's allowance. None is the standard deviation.
        bounds: (low, high), where the missing values lie, each one number or one per column. Where a
            side is None, fills stay in the observed range; an infinity lifts that. So does a bound
            beyond all known values, though a positive column stays positive.
        shrinkage: the ridge in the summator. None chooses it by cross-validation. Zero gives the
            printed formulas, which are not kept to the observed range.
        robust: find the wrong cells first, and fit without them.
        seed: the same seed gives the same model.
        known: false for further gaps, whatever `x` holds there.
        sequences: `x` holds windows (batch, time, N) of evenly spaced rows, and the model takes such
            windows, of any length. A fill then also uses the other rows of its window.
        past_only: with `sequences`, it uses no later row, as a forecaster needs.
        effort: trades time for accuracy.
        categories: lists of columns that together hold one category, as zeros and a one.
        names: the columns' names, for warnings, the summary and `weights`.
        progress: show a progress bar on standard error.
        fabric: a launched `lightning.Fabric`. Each process then gives its own shard as `x`.
        options: further options of the neurons, which the manual's page "Options" lists.

    Example:
        >>> fitted = conveyor.fit(x, "quasilinear", factors=2)
        >>> fitted(x).isnan().any()
        tensor(False)
    """
    neuron_options = _neuron_options(options)
    check_choice("method", method, Method)
    check_choice("effort", effort, Effort)
    check_at_least("factors", factors, 1)
    check_at_least("shrinkage", shrinkage, 0.0)
    check_at_least("seed", seed, 0)
    config = FitConfig(
        method=method,
        factors=_as_python(factors),
        shrinkage=_as_python(shrinkage),
        options=_suited_to_method(neuron_options, method),
        preset=EFFORT_PRESETS[effort],
        seed=int(seed) % 2**48,
        robust=robust,
    )
    names = None if names is None else [str(name) for name in names]
    source = _as_source(with_gaps(x, known), sequences, past_only)
    process_group = ProcessGroup(fabric)
    bar = tqdm(total=12, desc="Fitting", disable=not progress or process_group.rank > 0, leave=False)

    def advance() -> None:
        # The number of steps is not known beforehand, so the bar's end moves on when it comes near.
        bar.total = max(bar.total or 0, bar.n + 2)
        bar.update()

    with bar, torch.inference_mode(False), torch.no_grad():
        rows, like = read_table(source.chunks, process_group)
        if names is not None and len(names) != rows.width:
            raise OptionError(f"names has {len(names)} entries for {rows.width} columns.")
        spec = ColumnSpec(like.dtype, scale, bounds, categories, names)
        spec = spec._replace(finds_relations=source.finds_relations, relations=source.relations)
        config = replace(config, compounds=source.compounds)
        if isinstance(x, TableInput) or like.dtype != torch.float64:
            config = replace(config, mixture_dtype=torch.float32)
        with full_precision(like.device):
            model = assemble(rows, spec, config, source.panel(), advance)
        if sequences:
            model.smoother = WindowSmoother.of(_required(model.smoother), past_only)
        dtype = torch.promote_types(like.dtype, torch.float32)
        return model.cast(dtype, model.blend.dtype if dtype == torch.float64 else dtype).to(like.device)


def _as_source(x: Any, sequences: bool, past_only: bool) -> TableInput:
    """Any input of `fit`, as its chunks and its panel."""
    if sequences and not isinstance(x, TableInput):
        reader = WindowReader(x, past_only)
        return TableInput(reader.chunks(), reader.panel_sample)
    if sequences or past_only:
        raise OptionError(
            "sequences is for tensors of windows, and past_only goes with it. For a table, give its time, "
            "and past_only, to the imputer or the command."
        )
    return x if isinstance(x, TableInput) else TableInput(x, lambda: None)


def _required(smoother: PanelSmoother | None) -> PanelSmoother:
    if smoother is None:
        raise DataError("The windows have too few known cells to learn from. Give more of them.")
    return smoother


def _neuron_options(options: dict[str, Any]) -> NeuronOptions:
    unknown = sorted(options.keys() - {field.name for field in fields(NeuronOptions)})
    if unknown:
        raise ArgumentTypeError(f"fit() has no option {', '.join(unknown)}. See docs/options.md.")
    return NeuronOptions(**{name: _as_python(value) for name, value in options.items()})


def _suited_to_method(options: NeuronOptions, method: str) -> NeuronOptions:
    """The options as this method takes them, or an error if it cannot."""
    if method in ("quasilinear", "auto") and options.dimensions > MAX_CURVED_DIMENSIONS:
        raise OptionError(
            f'Quasilinear neurons have at most {MAX_CURVED_DIMENSIONS} dimensions. method="linear" has any.'
        )
    if method in ("quasilinear", "auto") and options.converters == "broken_line":
        raise OptionError('converters="broken_line" is for method="soc".')
    return options if method == "linear" else replace(options, offset=True)


def _as_python(option: Any) -> Any:
    """NumPy's numbers as Python's, which JSON can hold."""
    return option.item() if hasattr(option, "item") else option
