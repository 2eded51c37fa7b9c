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
from conveyor.tables.imputation.suspects import SuspectStats, list_suspects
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
        encoder = self.job.encoder
        model = self.report.model
        for chunk, rows, arrays in self.job.map_chunks("Repairing", self._repair):
            repaired = Repaired(*arrays[:3])
            values = self.report.record(chunk, rows, repaired.values)
            is_replaced = repaired.flags & ~np.isnan(values)
            self.n_kept += int((repaired.is_suspect(model) & ~is_replaced).sum())
            if self.write_changes is not None:
                replacements = encoder.edits(np.where(is_replaced, values, np.nan))
                scores = {field.position: repaired.scores[:, j] for j, field in enumerate(encoder.fields)}
                self.write_changes(lists.change_lines(self.job.file.names, chunk, replacements, scores))
            if self.write_suspects is not None:
                suspects = list_suspects(model, rows, SuspectStats(*arrays[3:]))
                self.write_suspects(lists.suspect_lines(encoder, chunk, suspects, is_replaced))
            yield chunk, encoder.edits(values)

    def _repair(self, rows: Values) -> list[np.ndarray]:
        """The arrays of `Repaired`, followed by those of `SuspectStats` if the suspects are listed."""
        model = self.report.model
        repaired = repair_rows(model, rows, self.false_alarms)
        if self.write_suspects is None:
            return [*repaired]
        return [*repaired, *SuspectStats.of(model, rows, repaired)]

    def headline(self) -> str:
        n_replaced = int(self.report.replaced.sum())
        text = f"{self.report.describe_fills()} Replaced {counted(n_replaced, 'suspect cell')}"
        text += f", and kept {self.n_kept:,}." if self.n_kept else "."
        if n_replaced + self.n_kept > 0 and self.write_suspects is None:
            text += " --suspects FILE lists them, with reasons."
        return text
