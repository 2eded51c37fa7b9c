"""`conveyor.fit`: survey the columns, screen, choose on a sample, fit on everything."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from tqdm.auto import tqdm

from conveyor.fitting.choosing.budget import BUDGETS
from conveyor.fitting.choosing.plan import Request, choose
from conveyor.fitting.design import Design, Effort, Method, check_at_least, check_choice
from conveyor.fitting.repair.screening import screen, without_suspects
from conveyor.fitting.rows import Rows, read
from conveyor.fitting.survey import survey, warn_of_shape
from conveyor.fitting.team import Team
from conveyor.nn.batch import Batch
from conveyor.nn.calculator import Calculator

PerColumn = float | Sequence[float | None] | None

_FEWEST_TO_SCREEN = 12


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
        bounds: (low, high), a priori limits for the gaps, each one number or one per column. Where a
            side is None, fills stay in the observed range; an infinity lifts that.
        shrinkage: the ridge in the summator. None chooses it on hidden cells. Zero gives the
            printed formulas, which are not kept to the observed range.
        robust: find the wrong cells first, and fit without them.
        seed: the same seed gives the same model.
        effort: trades time for accuracy.
        categories: lists of columns that together hold one category, as zeros and a one.
        names: the columns' names, for warnings and the summary.
        progress: show a progress bar on standard error.
        fabric: a launched `lightning.Fabric`. Each process then gives its own shard as `x`.
        options: the fields of `Design`.
    """
    if unknown := sorted(options.keys() - {field.name for field in fields(Design)}):
        raise TypeError(f"fit() has no option {', '.join(unknown)}. See docs/reference.md.")
    design = Design(**{name: _plain(value) for name, value in options.items()})
    _check(method, factors, shrinkage, seed, effort, design)
    design = design if method == "linear" else replace(design, offset=True)
    request = Request(
        method, _plain(factors), _plain(shrinkage), design, BUDGETS[effort], int(seed) % 2**48
    )
    names = None if names is None else [str(name) for name in names]
    team = Team(fabric)
    bar = tqdm(total=12, desc="Fitting", disable=not progress or team.rank > 0, leave=False)

    def advance() -> None:
        bar.total = max(bar.total or 0, bar.n + 2)
        bar.update()

    with bar, torch.inference_mode(False), torch.no_grad():
        raw, like = read(x, team)
        if names is not None and len(names) != raw.width:
            raise ValueError(f"names has {len(names)} entries for {raw.width} columns.")
        describe = partial(
            survey, dtype=like.dtype, scale=scale, bounds=bounds, categories=categories,
            centred=design.offset, clipped=shrinkage != 0 or method in ("auto", "soft"),
        )  # fmt: skip
        columns = describe(raw)
        size = request.budget.sample_size(len(columns.active))
        sample, total = raw.sample(size, request.seed)
        if total == 0:
            raise ValueError("The table has no rows. Give at least one.")
        dirty = None
        if robust and total >= _FEWEST_TO_SCREEN:
            dirty = sample
            raw, sample = _cleaned(raw, sample, total, categories, request.seed)
            columns = describe(raw)
        advance()

        rows = raw.map(lambda block: _informative(columns.standardise(block)))
        del raw
        warn_of_shape(rows, columns, names)
        sample = columns.standardise(sample)
        kept = sample.known.any(1)
        dirty = None if dirty is None else columns.standardise(dirty).take(kept)
        plan = team.decide(lambda: choose(sample.take(kept), dirty, columns, request, advance))
        if total > 4 * size:
            # One pass over so many rows moves a soft curve as far as several over a few.
            plan = replace(plan, members=[(solver.hurried(), trial) for solver, trial in plan.members])
        notes = plan.notes | ({} if names is None else {"names": names})
        model = Calculator(columns, plan.carry_out(rows, advance), plan.calibration, notes)
        return model.to(like.dtype).to(like.device)


def _check(method: str, factors: Any, shrinkage: Any, seed: Any, effort: str, design: Design) -> None:
    check_choice("method", method, Method)
    check_choice("effort", effort, Effort)
    check_at_least("factors", factors, 1)
    check_at_least("shrinkage", shrinkage, 0.0)
    check_at_least("seed", seed, 0)
    if method in ("quasilinear", "auto") and design.dimensions > 3:
        raise ValueError('Quasilinear neurons have at most 3 dimensions. method="linear" has any.')
    if method in ("quasilinear", "auto") and design.converters == "broken_line":
        raise ValueError('converters="broken_line" is for method="soc".')


def _plain(option: Any) -> Any:
    """NumPy's numbers as Python's, which JSON can hold."""
    return option.item() if hasattr(option, "item") else option


def _informative(batch: Batch) -> Batch:
    return batch.take(batch.known.any(1))


def _cleaned(
    raw: Rows, sample: Batch, total: int, categories: Sequence[Sequence[int]], seed: int
) -> tuple[Rows, Batch]:
    """All rows and their sample, with the suspect cells made gaps."""
    team = raw.team
    suspects, judge = team.decide(lambda: screen(sample, categories, seed))
    sample = sample.hide(suspects.to(raw.device))
    if sample.rows == total:
        return Rows([sample.take(slice(None if team.rank == 0 else 0))], team), sample
    return raw.map(partial(without_suspects, judge.to(raw.device))), sample
