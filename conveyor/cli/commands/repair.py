"""`conveyor repair`."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conveyor.cli import flags, lists
from conveyor.cli.console import say
from conveyor.cli.job import Job
from conveyor.cli.paths import open_outputs, table_target
from conveyor.cli.summary import print_summary
from conveyor.tables.cells.base import Edits, counted
from conveyor.tables.files import Chunk
from conveyor.tables.files.writing import Destination
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.repair import Repaired, repair_rows
from conveyor.tables.review.findings import Reviewer, SuspectStats, describe_code
from conveyor.tables.review.recording import record_review
from conveyor.tables.schema.values import Values


def run(args: Namespace) -> None:
    target = table_target(args, args.changes, args.suspects)
    with Job.of(args) as job:
        destination = Destination.of(job.file, target, args.in_place)
        model = job.model({"robust": True} | flags.fit_options(args))
        report = flags.edit_report(args, model, job.file.names)
        if args.false_alarms is None and model.calculator.calibration.contamination is None:
            say(
                "Warning: This model of an earlier release replaces 1% of the sound cells too. Fit it "
                "again to replace only those that are very probably wrong."
            )
        with (
            open_outputs(args) as outputs,
            lists.open_list(outputs, args.changes, lists.CHANGES_HEADER) as write_changes,
            lists.open_list(outputs, args.suspects, lists.SUSPECTS_HEADER) as write_suspects,
        ):
            repair = _RepairPass(job, report, args.false_alarms, write_changes, write_suspects)
            destination.write(job.encoder, repair.chunks(), outputs)
        print_summary(job, repair.headline(), report, typos="replaced")


@dataclass
class _RepairPass:
    """One pass over the table, which also writes the lists that are wanted.

    Attributes:
        n_kept: the count of the suspect cells that were not replaced.
    """

    job: Job
    report: EditReport
    false_alarms: float | None
    write_changes: lists.WriteLines | None
    write_suspects: lists.WriteLines | None
    n_kept: int = 0

    def chunks(self) -> Iterator[tuple[Chunk, Edits]]:
        model = self.report.model
        names = self.job.file.names
        for chunk, rows, arrays in self.job.map_chunks("Repairing", self._repair):
            reviewer = Reviewer(model, names, chunk.cells, rows, is_cautious=self.false_alarms is None)
            review = reviewer.review(Repaired(*arrays[:3]), SuspectStats(*arrays[3:]))
            self.job.file.remarks += [describe_code(*code) for code in review.codes.items()]
            encoder = review.encoder(model)
            values, is_replaced = record_review(self.report, chunk, rows, review)
            self.n_kept += sum(
                not is_replaced[suspect.row, suspect.position] for suspect in review.suspects
            )
            if self.write_changes is not None:
                positions = [field.position for field in encoder.fields]
                replacements = encoder.edits(np.where(is_replaced[:, positions], values, np.nan))
                scores = dict(zip(positions, review.joined().scores.T, strict=True))
                self.write_changes(lists.change_lines(names, chunk, replacements, scores))
            if self.write_suspects is not None:
                self.write_suspects(lists.suspect_lines(names, chunk, review.suspects, is_replaced))
            yield chunk, encoder.edits(values)

    def _repair(self, rows: Values) -> list[np.ndarray]:
        """The arrays of `Repaired`, followed by those of `SuspectStats`."""
        model = self.report.model
        repaired = repair_rows(model, rows, self.false_alarms)
        return [*repaired, *SuspectStats.of(model, rows, repaired)]

    def headline(self) -> str:
        n_replaced = self.report.n_replaced
        text = f"{self.report.describe_fills()} Replaced {counted(n_replaced, 'suspect cell')}"
        text += f", and kept {self.n_kept:,}." if self.n_kept else "."
        if n_replaced + self.n_kept > 0 and self.write_suspects is None:
            text += " --suspects FILE lists them, with reasons."
        return text
