"""The commands. Each takes the parsed arguments."""

import contextlib
import csv
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from conveyor import exporting
from conveyor.atomic import check_writable, replacing
from conveyor.cli.console import counted, say
from conveyor.cli.job import Job, fit_flags
from conveyor.extras import require
from conveyor.inference import checked_device
from conveyor.storage import load, save
from conveyor.tables.cells import Edits
from conveyor.tables.files import DRAW_COLUMN, Chunk, write_draws, write_table
from conveyor.tables.files.formulas import inert
from conveyor.tables.model import Repaired, TableModel
from conveyor.tables.values import Values

if TYPE_CHECKING:
    from conveyor.tables.evaluation import Sample, Score


def _check_outputs(inputs: Iterable[str | None], outputs: Iterable[str | None]) -> None:
    """Refuse before the work what could not be written after it, or would destroy another file."""
    taken = [Path(name) for name in inputs if name and name != "-"]
    for path in (Path(name) for name in outputs if name and name != "-"):
        check_writable(path)
        for other in taken:
            if path.resolve() == other.resolve() or (
                path.is_file() and other.is_file() and path.samefile(other)
            ):
                raise ValueError(
                    f"Writing {path} would overwrite {other}. Choose another name, or, to change the table "
                    "itself, use --in-place."
                )
        taken.append(path)


def _destination(args: Namespace, *further: str | None) -> Path | None:
    """Where the table goes. None is standard output."""
    if not args.in_place:
        _check_outputs([args.table, args.model], [args.output, *further])
        return Path(args.output) if args.output and args.output != "-" else None
    if not os.path.isfile(args.table) or (
        args.output and Path(args.output).resolve() != Path(args.table).resolve()
    ):
        raise ValueError("--in-place needs a file as TABLE, and no other -o.")
    _check_outputs([args.table, args.model], further)
    return Path(args.table)


def _gaps(count: int, job: Job) -> str:
    return f"Filled {counted(count, 'gap')} in {counted(job.file.rows, 'row')}."


def fill(args: Namespace) -> None:
    destination = _destination(args)
    with Job.of(args) as job:
        if args.draws and DRAW_COLUMN in job.file.names:
            raise ValueError(
                f"The table has a column {DRAW_COLUMN} already. Rename it, or give the original."
            )
        model, filled = job.model(fit_flags(args)), 0
        if args.draws:
            _write_draws(job, model, args.draws, args.seed or 0, destination)
            return

        def edited() -> Iterator[tuple[Chunk, Edits]]:
            nonlocal filled
            for chunk, rows, (fills,) in job.results("Filling", lambda rows: [model.fill(rows)]):
                filled += int(rows.gaps.sum())
                yield chunk, job.codec.edits(fills)

        write_table(job.file, job.codec, edited(), destination)
        job.summarise(model, _gaps(filled, job))


def _write_draws(job: Job, model: TableModel, draws: int, seed: int, destination: Path | None) -> None:
    cells = torch.Generator().manual_seed(seed)

    def numbered() -> Iterator[tuple[int, Chunk, Edits]]:
        for chunk, rows in job.chunks("Copying"):
            gappy = (
                (own.position, np.flatnonzero(gaps))
                for own, gaps in zip(job.codec.fields, rows.gaps.T, strict=True)
            )
            yield 0, chunk, {position: (own, [None] * len(own)) for position, own in gappy}
        for k in range(1, draws + 1):
            work = partial(model.sample, draws=1, seed=(seed * 1_000_003 + k) % 2**31 + 2**31, cells=cells)
            yield from (
                (k, chunk, job.codec.edits(own)) for chunk, _, (own,) in job.results(f"Draw {k}", work)
            )

    write_draws(job.file, job.codec, numbered(), destination)
    job.summarise(model, f"Wrote the table as {DRAW_COLUMN} 0, and {counted(draws, 'draw')} of its gaps.")


def repair(args: Namespace) -> None:
    if args.changes == "-" or Path(args.changes or "").suffix.lower() in (".xlsx", ".parquet"):
        raise ValueError("--changes needs the name of a CSV file.")
    destination = _destination(args, args.changes)
    with Job.of(args) as job, contextlib.ExitStack() as stack:
        model, filled, replaced = job.model({"robust": True} | fit_flags(args)), 0, 0
        path = stack.enter_context(replacing(args.changes)) if args.changes else os.devnull
        changes = csv.writer(stack.enter_context(open(path, "w", -1, "utf-8", "replace", "")))
        changes.writerow(["row", "line", "column", "old", "new", "score"])

        def work(rows: Values) -> Repaired:
            return model.repair(rows, args.false_alarms)

        def edited() -> Iterator[tuple[Chunk, Edits]]:
            nonlocal filled, replaced
            for chunk, rows, (values, flags, scores) in job.results("Repairing", work):
                filled, replaced = filled + int(rows.gaps.sum()), replaced + int(flags.sum())
                for row, j in np.argwhere(flags).tolist():
                    column, position, spelling = job.codec.fields[j]
                    texts = (
                        column.name,
                        chunk.cells[position][row],
                        *spelling.write(values[row, j : j + 1]),
                    )
                    place = (chunk.first + row + 1, chunk.lines[row])
                    changes.writerow([*place, *map(inert, texts), f"{scores[row, j]:.1f}"])
                yield chunk, job.codec.edits(values)

        write_table(job.file, job.codec, edited(), destination)
        hint = "" if args.changes or not replaced else " --changes FILE lists them."
        job.summarise(
            model, f"{_gaps(filled, job)} Replaced {counted(replaced, 'suspect cell')}.{hint}", "replaced"
        )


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
        job.summarise(model, f"Saved the model to {args.output}.", "not used")


def _examine(job: Job, options: dict[str, Any]) -> tuple["Sample", TableModel, list["Score"]]:
    from conveyor.tables import evaluation  # torchmetrics takes a second to import.

    sample = evaluation.Sample.of((rows for _, rows in job.chunks("Reading")), job.file.rows, job.codec)
    options = options if job.saved else job.fitting(options)
    return sample, *evaluation.evaluate(job.codec, sample.rows, job.saved, **options)


def evaluate(args: Namespace) -> None:
    from conveyor.tables.evaluation import overall_ratio

    with Job.of(args) as job:
        _, model, scores = _examine(job, fit_flags(args))
        width = max(len("column"), *(len(score.name) for score in scores))
        lines = [f"{'column':{width}}  type      hidden      error   baseline   ratio  90% covers"]
        for score in scores:
            lines.append(
                f"{score.name:{width}}  {score.kind:8}  {score.cells:6}  {_figure(score.error, '.4g'):>9}  "
                f"{_figure(score.baseline, '.4g'):>9}  {_figure(score.ratio, '.2f'):>6}  "
                f"{_figure(score.coverage, '.0%'):>10}"
            )
        say("\n".join(lines), sys.stdout)
        job.summarise(
            None,
            "Error is the RMSE, or the share of levels filled wrongly; baseline is that of the mean, or of "
            f"the commonest level. Mean ratio: {_figure(overall_ratio(scores), '.2f')}."
            + " If the model was fitted on these rows, it has seen the answers." * bool(job.saved)
            + f"\nModel: {model.calculator.notes['choice']}. {model.grouping(job.file.names)}".rstrip(),
            "not used",
        )


def _figure(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def report(args: Namespace) -> None:
    from conveyor.report import render

    _check_outputs([args.table, args.model], [args.output])
    with Job.of(args) as job:
        sample, model, scores = _examine(job, {"robust": True} | fit_flags(args))
        title = "standard input" if args.table == "-" else Path(args.table).name
        remarks = [*job.file.remarks, *job.codec.remarks, *job.complaints]
        page = render(title, model, sample, scores, remarks, saved=bool(job.saved))
        with replacing(args.output) as scratch:
            scratch.write_text(page, "utf-8", "replace")
        job.summarise(model, f"Wrote the report to {args.output}.", "not used")


def export(args: Namespace) -> None:
    _check_outputs([args.model], [args.output])
    model = load(args.model)
    model = model.to(getattr(torch, args.dtype)) if args.dtype else model
    exporting.export(model.to(checked_device(args.device)), args.output)
    if not args.quiet:
        shape, dtype = f"(rows, {len(model.deviation)})", str(model.deviation.dtype).removeprefix("torch.")
        say(f"Wrote {args.output}. It takes x: {dtype} of shape {shape}, with NaN for a gap.")
