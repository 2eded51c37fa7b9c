"""`conveyor.fit`: its arguments, and their checks."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import torch
from tqdm.auto import tqdm

from conveyor.fitting.assembly import assemble
from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.fitting.base.options import Effort, Method, NeuronOptions, check_at_least, check_choice
from conveyor.fitting.base.rows import read
from conveyor.fitting.columns.statistics import ColumnSpec
from conveyor.fitting.panel.smoother import PanelInput
from conveyor.fitting.selection.effort import EFFORT_PRESETS
from conveyor.fitting.selection.selection import FitConfig
from conveyor.model.calculator import Calculator

PerColumn = float | Sequence[float | None] | None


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
    effort: Effort = "balanced",
    categories: Sequence[Sequence[int]] = (),
    names: Sequence[str] | None = None,
    progress: bool = False,
    fabric: Any = None,
    **options: Any,
) -> Calculator:
    """Fit a calculator to a table with gaps.

    Args:
        x: a tensor or array (rows, n), with NaN for a gap, or an iterable of such chunks, which
            may be larger than memory. The model takes its dtype and device.
        method: "auto" blends whatever does best on hidden cells.
        factors: the number of neurons: stacked for the paper's methods, side by side for "soft"
            and "auto". None takes the fewest that do about as well as any number.
        scale: the allowance, one number or one per column. None is the standard deviation.
        bounds: (low, high), where the missing values lie, each one number or one per column. Where a
            side is None, fills stay in the observed range; an infinity lifts that. So does a bound
            beyond all known values, though a positive column stays positive.
        shrinkage: the ridge in the summator. None chooses it on hidden cells. Zero gives the
            printed formulas, which are not kept to the observed range.
        robust: find the wrong cells first, and fit without them.
        seed: the same seed gives the same model.
        effort: trades time for accuracy.
        categories: lists of columns that together hold one category, as zeros and a one.
        names: the columns' names, for warnings and the summary.
        progress: show a progress bar on standard error.
        fabric: a launched `lightning.Fabric`. Each process then gives its own shard as `x`.
        options: the fields of `NeuronOptions`.
    """
    if unknown := sorted(options.keys() - {field.name for field in fields(NeuronOptions)}):
        raise TypeError(f"fit() has no option {', '.join(unknown)}. See docs/reference.md.")
    neuron_options = NeuronOptions(**{name: _plain(value) for name, value in options.items()})
    _check(method, factors, shrinkage, seed, effort, neuron_options)
    neuron_options = neuron_options if method == "linear" else replace(neuron_options, offset=True)
    config = FitConfig(
        method,
        _plain(factors),
        _plain(shrinkage),
        neuron_options,
        EFFORT_PRESETS[effort],
        int(seed) % 2**48,
        robust,
    )
    names = None if names is None else [str(name) for name in names]
    process_group = ProcessGroup(fabric)
    bar = tqdm(total=12, desc="Fitting", disable=not progress or process_group.rank > 0, leave=False)

    def advance() -> None:
        bar.total = max(bar.total or 0, bar.n + 2)
        bar.update()

    with bar, torch.inference_mode(False), torch.no_grad():
        raw, like = read(x.chunks if isinstance(x, PanelInput) else x, process_group)
        if names is not None and len(names) != raw.width:
            raise ValueError(f"names has {len(names)} entries for {raw.width} columns.")
        panel = x.panel() if isinstance(x, PanelInput) else None
        model = assemble(
            raw, ColumnSpec(like.dtype, scale, bounds, categories, names), config, panel, advance
        )
        return model.to(like.dtype).to(like.device)


def _check(
    method: str, factors: Any, shrinkage: Any, seed: Any, effort: str, options: NeuronOptions
) -> None:
    check_choice("method", method, Method)
    check_choice("effort", effort, Effort)
    check_at_least("factors", factors, 1)
    check_at_least("shrinkage", shrinkage, 0.0)
    check_at_least("seed", seed, 0)
    if method in ("quasilinear", "auto") and options.dimensions > 3:
        raise ValueError('Quasilinear neurons have at most 3 dimensions. method="linear" has any.')
    if method in ("quasilinear", "auto") and options.converters == "broken_line":
        raise ValueError('converters="broken_line" is for method="soc".')


def _plain(option: Any) -> Any:
    """NumPy's numbers as Python's, which JSON can hold."""
    return option.item() if hasattr(option, "item") else option
