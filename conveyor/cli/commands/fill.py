"""`conveyor fill`."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from conveyor.cli import flags, lists
from conveyor.cli.job import Job
from conveyor.cli.paths import open_outputs, table_target
from conveyor.cli.summary import print_summary
from conveyor.tables.cells.base import Edits, counted
from conveyor.tables.files import Chunk
from conveyor.tables.files.base import DRAW_COLUMN
from conveyor.tables.files.writing import Destination
from conveyor.tables.imputation.edit_report import EditReport


def run(args: Namespace) -> None:
    target = table_target(args, args.changes)
    with Job.of(args) as job:
        destination = Destination.of(job.file, target, args.in_place, bool(args.draws))
        report = flags.edit_report(args, job.model(flags.fit_options(args)), job.file.names)
        report.survey.suggests_draws = not args.draws
        with (
            open_outputs(args) as outputs,
            lists.open_list(outputs, args.changes, lists.CHANGES_HEADER) as write_changes,
        ):
            if args.draws:
                destination.write_draws(
                    job.encoder, _drawn_chunks(job, report, args.draws, args.seed or 0), outputs
                )
                headline = (
                    f"Wrote the table as {DRAW_COLUMN} 0, and {counted(args.draws, 'draw')} of its gaps."
                )
            else:
                destination.write(job.encoder, _filled_chunks(job, report, write_changes), outputs)
                headline = report.describe_fills()
        print_summary(job, headline, report, typos="left as they are")


def _filled_chunks(
    job: Job, report: EditReport, write_changes: lists.WriteLines | None
) -> Iterator[tuple[Chunk, Edits]]:
    for chunk, rows, (fills,) in job.map_chunks("Filling", lambda rows: [report.model.fill(rows)]):
        edits = job.encoder.edits(report.record(chunk, rows, fills))
        if write_changes is not None:
            write_changes(lists.change_lines(job.file.names, chunk, edits))
        yield chunk, edits


def _drawn_chunks(
    job: Job, report: EditReport, n_draws: int, seed: int
) -> Iterator[tuple[int, Chunk, Edits]]:
    """The table as draw 0, with all its gaps made blank, and then each imputation with its number."""
    for chunk, rows in job.chunks("Copying"):
        blanks: Edits = {}
        for field, gaps in zip(job.encoder.fields, rows.gaps.T, strict=True):
            blanks[field.position] = (np.flatnonzero(gaps), [None] * int(gaps.sum()))
        yield 0, chunk, blanks

    generator = torch.Generator().manual_seed(seed)
    for draw in range(1, n_draws + 1):
        parameter_seed = (seed * 1_000_003 + draw) % 2**31 + 2**31
        sample = partial(report.model.sample, draws=1, parameter_seed=parameter_seed, generator=generator)
        for chunk, rows, (drawn,) in job.map_chunks(f"Draw {draw}", sample):
            # The summary counts each gap once.
            values = (
                report.record(chunk, rows, drawn)
                if draw == 1
                else report.policy.decide(chunk, rows, drawn).values
            )
            yield draw, chunk, job.encoder.edits(values)
