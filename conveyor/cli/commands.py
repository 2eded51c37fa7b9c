"""The commands. Each takes the parsed arguments."""

import contextlib
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from conveyor import exporting
from conveyor.atomic import Outputs, check_writable
from conveyor.cli import lists
from conveyor.cli.console import say
from conveyor.cli.job import Job, fit_flags
from conveyor.extras import require
from conveyor.inference import checked_device
from conveyor.storage import load, save
from conveyor.tables.cells.base import Edits, counted, quoted
from conveyor.tables.files import Chunk
from conveyor.tables.files.base import DRAW_COLUMN
from conveyor.tables.files.writing import Destination, check_suffix, is_text
from conveyor.tables.imputation.edits import EditPolicy
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.repair import Repaired, repaired
from conveyor.tables.imputation.suspects import SuspectStats, suspects
from conveyor.tables.schema.values import Values


def _check_outputs(inputs: Iterable[str | None], outputs: Iterable[str | None]) -> None:
    """Refuse before the work what could not be written after it, or would destroy another file."""
    taken = [Path(name) for name in inputs if name and name != "-"]
    for path in (Path(name) for name in outputs if name and name != "-"):
        check_writable(path, folder=path.is_dir() and bool(taken) and taken[0].is_dir())
        for other in taken:
            if path.resolve() == other.resolve() or (
                path.is_file() and other.is_file() and path.samefile(other)
            ):
                in_place = ", or, to change the table itself, use --in-place" * (other is taken[0])
                raise ValueError(f"Writing {path} would overwrite {other}. Choose another name{in_place}.")
            if path.resolve().is_relative_to(other.resolve()):
                raise ValueError(f"{path} lies inside {other}. Write it outside that folder.")
        taken.append(path)


def _target(args: Namespace, *listings: str | None) -> Path | None:
    """Where the table goes. None is standard output."""
    for name in filter(None, listings):
        if name == "-" or not is_text(Path(name)):
            raise ValueError(
                f"A list of cells is written as CSV, so it cannot go to {name}. Name a .csv file."
            )
    if not args.in_place:
        _check_outputs([args.table, args.model], [args.output, *listings])
        target = Path(args.output) if args.output and args.output != "-" else None
    elif not (os.path.isfile(args.table) or os.path.isdir(args.table)) or (
        args.output and Path(args.output).resolve() != Path(args.table).resolve()
    ):
        raise ValueError("--in-place needs a file as TABLE, and no other -o.")
    else:
        _check_outputs([args.table, args.model], listings)
        target = Path(args.table)
    check_suffix(target)
    return target


def _outputs(args: Namespace) -> Outputs:
    return Outputs(Path(args.table) if os.path.isfile(args.table) or os.path.isdir(args.table) else None)


def _ledger(args: Namespace, job: Job, model: TableModel) -> EditPolicy:
    return EditPolicy(model, job.file.names, args.only, args.skip, bool(args.every_gap))


def fill(args: Namespace) -> None:
    target = _target(args, args.changes)
    with Job.of(args) as job:
        destination = Destination.of(job.file, target, args.in_place, bool(args.draws))
        edit_policy = _ledger(args, job, model := job.model(fit_flags(args)))
        with _outputs(args) as outputs, lists.opened(outputs, args.changes, lists.CHANGES) as changes:

            def edited() -> Iterator[tuple[Chunk, Edits]]:
                for chunk, rows, (fills,) in job.results("Filling", lambda rows: [model.fill(rows)]):
                    edits = job.encoder.edits(edit_policy.allowed(chunk, rows, fills))
                    if changes:
                        changes(lists.changed(job.file.names, chunk, edits))
                    yield chunk, edits

            if args.draws:
                destination.write_draws(
                    job.encoder, _drawn(job, edit_policy, args.draws, args.seed or 0), outputs
                )
            else:
                destination.write(job.encoder, edited(), outputs)
        drawn = f"Wrote the table as {DRAW_COLUMN} 0, and {counted(args.draws or 0, 'draw')} of its gaps."
        job.summarise(drawn if args.draws else edit_policy.done(), edit_policy)


def _drawn(job: Job, edit_policy: EditPolicy, draws: int, seed: int) -> Iterator[tuple[int, Chunk, Edits]]:
    cells = torch.Generator().manual_seed(seed)
    for chunk, rows in job.chunks("Copying"):
        gappy = zip(job.encoder.fields, map(np.flatnonzero, rows.gaps.T), strict=True)
        yield 0, chunk, {field.position: (own, [None] * len(own)) for field, own in gappy}
    for k in range(1, draws + 1):
        work = partial(
            edit_policy.model.sample, draws=1, seed=(seed * 1_000_003 + k) % 2**31 + 2**31, cells=cells
        )
        for chunk, rows, (drawn,) in job.results(f"Draw {k}", work):
            yield k, chunk, job.encoder.edits(edit_policy.allowed(chunk, rows, drawn, count=k == 1))


def _judging(
    model: TableModel, false_alarms: float | None, doubts: bool
) -> Callable[[Values], list[np.ndarray]]:
    """Work that gives the arrays of `Repaired`, and if wanted those of `SuspectStats`."""

    def work(rows: Values) -> list[np.ndarray]:
        result = repaired(model, rows, false_alarms)
        return [*result, *(SuspectStats.of(model, rows, result) if doubts else ())]

    return work


def repair(args: Namespace) -> None:
    target = _target(args, args.changes, args.suspects)
    with Job.of(args) as job:
        destination = Destination.of(job.file, target, args.in_place)
        edit_policy, kept = _ledger(args, job, model := job.model({"robust": True} | fit_flags(args))), 0
        if args.false_alarms is None and model.calculator.calibration.contamination is None:
            say(
                "Warning: This model of an earlier release replaces 1% of the sound cells too. Fit it "
                "again to replace only those that are very probably wrong."
            )

        def edited() -> Iterator[tuple[Chunk, Edits]]:
            nonlocal kept
            for chunk, rows, own in job.results(
                "Repairing", _judging(model, args.false_alarms, bool(listing))
            ):
                values, flags, scores = result = Repaired(*own[:3])
                values = edit_policy.allowed(chunk, rows, values)
                flags = flags & ~np.isnan(values)
                kept += int((result.suspect(model) & ~flags).sum())
                if changes:
                    replacements = job.encoder.edits(np.where(flags, values, np.nan))
                    by_position = {
                        own.position: s for own, s in zip(job.encoder.fields, scores.T, strict=True)
                    }
                    changes(lists.changed(job.file.names, chunk, replacements, by_position))
                if listing:
                    listing(
                        lists.suspected(
                            job.encoder, chunk, suspects(model, rows, SuspectStats(*own[3:])), flags
                        )
                    )
                yield chunk, job.encoder.edits(values)

        with contextlib.ExitStack() as stack:
            outputs = stack.enter_context(_outputs(args))
            changes = stack.enter_context(lists.opened(outputs, args.changes, lists.CHANGES))
            listing = stack.enter_context(lists.opened(outputs, args.suspects, lists.SUSPECTS))
            destination.write(job.encoder, edited(), outputs)
        replaced = int(edit_policy.replaced.sum())
        done = f"{edit_policy.done()} Replaced {counted(replaced, 'suspect cell')}"
        done += f", and kept {kept:,}" * bool(kept) + "."
        hint = " --suspects FILE lists them, with reasons." * bool(replaced + kept and not args.suspects)
        job.summarise(done + hint, edit_policy, "replaced")


def fit(args: Namespace) -> None:
    _check_outputs([args.table, args.config], [args.output])
    if args.config:
        from conveyor.cli.runs import run

        run(args)
        return
    with Job.of(args) as job:
        if args.distil:
            require("lightning", "train")
        model = job.model(fit_flags(args))
        model = job.distilled(model, seed=args.seed or 0) if args.distil else model
        save(model.calculator, args.output)
        for blank in model.blanks:
            name = quoted(job.encoder.fields[blank.field].column.name)
            job.tell(f"Note: The model will leave blanks in {name} alone: {blank.reason}.")
        job.summarise(f"Saved the model to {args.output}.", EditPolicy(model, job.file.names), "not used")


def evaluate(args: Namespace) -> None:
    from conveyor.tables.imputation import evaluation

    with Job.of(args) as job:
        sample = evaluation.sample((rows for _, rows in job.chunks("Reading")), job.file.rows, job.encoder)
        options = fit_flags(args) if job.saved else job.fitting(fit_flags(args))
        model, scores = evaluation.evaluate(job.encoder, sample, job.saved, **options)
        width = max(len("column"), *(len(score.name) for score in scores))
        lines = [f"{'column':{width}}  type      hidden      error   baseline   ratio  90% covers"]
        for score in scores:
            lines.append(
                f"{score.name:{width}}  {score.kind:8}  {score.cells:6}  {_figure(score.error, '.4g'):>9}  "
                f"{_figure(score.baseline, '.4g'):>9}  {_figure(score.ratio, '.2f'):>6}  "
                f"{_figure(score.coverage, '.0%'):>10}"
            )
        say("\n".join(lines), sys.stdout)
        legend = (
            "Error is the RMSE, or the share of levels filled wrongly; baseline is that of the mean, or of "
            f"the commonest level. Mean ratio: {_figure(evaluation.overall_ratio(scores), '.2f')}."
            + " If the model was fitted on these rows, it has seen the answers."
            * bool(job.saved)
        )
        job.summarise(legend, EditPolicy(model, job.file.names), "not used", error=False)


def _figure(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def report(args: Namespace) -> None:
    from conveyor.report import Report

    _check_outputs([args.table, args.model], [args.output])
    with Job.of(args) as job:
        # The models are those that fill and repair would fit.
        flags = fit_flags(args)
        edit_policy = _ledger(args, job, model := job.model(flags))
        judge = model if "robust" in flags else job.model(flags | {"robust": True})
        job.encoder = model.encoder  # With any units that it uses, even if the judge does not.
        page, judged = Report(edit_policy, _ledger(args, job, judge)), _judging(judge, None, True)

        def work(rows: Values) -> list[np.ndarray]:
            fills = model.fill(rows)
            return [fills, *page.intervals(rows, fills), *judged(rows)]

        for chunk, rows, own in job.results("Looking", work):
            page.add(chunk, rows, own[:3], Repaired(*own[3:6]), SuspectStats(*own[6:]))
        title = "standard input" if args.table == "-" else Path(args.table).name
        text = page.render(title, [*job.file.remarks, *job.encoder.remarks, *job.complaints.values()])
        with _outputs(args) as outputs:
            outputs.add(args.output).write_text(text, "utf-8", "replace")
        job.summarise(f"Wrote the report to {args.output}.", EditPolicy(model, job.file.names), "not used")


def export(args: Namespace) -> None:
    _check_outputs([args.model], [args.output])
    model = load(args.model)
    model = model.to(getattr(torch, args.dtype)) if args.dtype else model
    exporting.export(model.to(checked_device(args.device)), args.output)
    if not args.quiet:
        shape, dtype = f"(rows, {len(model.deviation)})", str(model.deviation.dtype).removeprefix("torch.")
        say(f"Wrote {args.output}. It takes x: {dtype} of shape {shape}, with NaN for a gap.")
