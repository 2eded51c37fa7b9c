"""`conveyor report`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from conveyor.cli import flags
from conveyor.cli.job import Job
from conveyor.cli.paths import check_outputs, open_outputs
from conveyor.cli.summary import print_summary
from conveyor.report.page import render
from conveyor.report.rows import FilledRows, SuspectRows
from conveyor.tables.imputation.repair import Repaired, repair_rows
from conveyor.tables.review.findings import Reviewer, SuspectStats, describe_code
from conveyor.tables.schema.values import Values


def run(args: Namespace) -> None:
    check_outputs([args.table, args.model], [args.output])
    with Job.of(args) as job:
        # The two models are those that fill and repair would fit.
        options = flags.fit_options(args)
        model = job.model(options)
        robust_model = model if "robust" in options else job.model(options | {"robust": True})
        # The rows are read with any keys that the fills use, even if the robust fit dropped them.
        job.encoder = model.encoder

        filled = FilledRows(flags.edit_report(args, model, job.file.names))
        suspects = SuspectRows(flags.edit_report(args, robust_model, job.file.names))
        _collect_rows(job, filled, suspects)
        title = "standard input" if args.table == "-" else Path(args.table).name
        remarks = [*job.file.remarks, *job.encoder.remarks, *job.complaints.values()]
        page = render(title, filled, suspects, list(dict.fromkeys(remarks)))
        with open_outputs(args) as outputs:
            outputs.add(args.output).write_text(page, "utf-8", "replace")
        print_summary(job, f"Wrote the report to {args.output}.", filled.edits, typos="not used")


def _collect_rows(job: Job, filled: FilledRows, suspects: SuspectRows) -> None:
    model = filled.edits.model
    robust_model = suspects.edits.model

    def fill_and_repair(rows: Values) -> list[np.ndarray]:
        fills = model.fill(rows)
        # Intervals are needed only for the rows that are shown.
        ends = [fills, fills] if filled.is_full else model.interval(rows, 0.9)
        repaired = repair_rows(robust_model, rows, None)
        return [fills, *ends, *repaired, *SuspectStats.of(robust_model, rows, repaired)]

    for chunk, rows, arrays in job.map_chunks("Looking", fill_and_repair):
        filled.add(chunk, rows, *arrays[:3])
        reviewer = Reviewer(robust_model, job.file.names, chunk.cells, rows, is_cautious=True)
        review = reviewer.review(Repaired(*arrays[3:6]), SuspectStats(*arrays[6:]))
        job.file.remarks += [describe_code(*code) for code in review.codes.items()]
        suspects.add(chunk, rows, review)
