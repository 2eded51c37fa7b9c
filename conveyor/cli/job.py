"""What the commands share: one table, the passes over it, and its model."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from conveyor.cli import flags
from conveyor.cli.console import say
from conveyor.inference.workers import checked_device
from conveyor.model.calculator import Calculator
from conveyor.storage import load
from conveyor.tables.cells.base import counted, quoted
from conveyor.tables.files import Chunk, TableFile, open_table
from conveyor.tables.files.compression import decompressed
from conveyor.tables.imputation.edits import editable_positions
from conveyor.tables.imputation.matching import Grouping, infer_encoder
from conveyor.tables.imputation.messages import find_name_position, row_name
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.rules.notation.parser import parse_rules
from conveyor.tables.schema.groups import are_contiguous, regrouped
from conveyor.tables.schema.read_options import ReadOptions
from conveyor.tables.schema.values import Values

if TYPE_CHECKING:
    from conveyor.tables.imputation.evaluation import Score

RowFunction = Callable[[Values], Sequence[np.ndarray]]
"""Gives some arrays with an entry for each of the rows that it takes."""

_MAX_COMPLAINTS = 10
_MAX_ROWS_TO_DISTIL = 30_000
_MAX_CELLS_IN_MEMORY = 4_000_000


class JobOptions(NamedTuple):
    """How a job runs.

    Attributes:
        model: a saved model's path, or None to fit one.
        devices: joined by commas. The first one fits.
    """

    model: str | None = None
    devices: str | None = None
    dtype: str | None = None
    grouping: Grouping = "given"
    quiet: bool = False


class Job:
    """A table's file with its encoder, and the saved model if there is one.

    Attributes:
        n_unreadable: the count of the cells that the last pass could not read.
        complaints: for some kinds of such cells, a sentence about the first.
    """

    def __init__(self, file: TableFile, read_options: ReadOptions, options: JobOptions) -> None:
        self.file = file
        self._read_options = read_options
        self.quiet = options.quiet
        self.shows_progress = not options.quiet and sys.stderr.isatty()
        self.devices = [str(checked_device(name)) for name in (options.devices or "cpu").split(",")]
        self.dtype = options.dtype or (None if set(self.devices) == {"cpu"} else "float32")
        calculator = self._to_device(load(options.model)) if options.model else None
        self.encoder = infer_encoder(file, read_options, calculator, options.grouping)
        self.saved_model = (
            None if calculator is None else TableModel(calculator, self.encoder, self.devices)
        )
        self.n_unreadable = 0
        self.complaints: dict[str, str] = {}
        self._printed_remarks: set[str] = set()
        self.print_remarks()
        # A mistyped rule should not cost a fit.
        if parse_rules(read_options.rules, self.encoder) and self.saved_model is not None:
            from conveyor.tables.imputation.fitting import add_rules

            chunks = (rows for _, rows in self.chunks("Reading"))
            self.saved_model = add_rules(self.saved_model, read_options.rules, chunks)

    @classmethod
    @contextlib.contextmanager
    def of(cls, args: Namespace) -> Iterator["Job"]:
        """The job that the flags describe."""
        model = getattr(args, "model", None)
        ignored = flags.given_flags(args, flags.FIT_FLAGS).keys() - {"seed"}
        if args.find_rules is not None:
            ignored.add("no-find-rules")
        if model and ignored:
            say(f"Warning: The model is fitted already, so it ignores --{', --'.join(sorted(ignored))}.")
        grouping: Grouping = "given" if args.command == "fit" else "found"
        if args.independent:
            grouping = "none"
        read_options = ReadOptions(**flags.read_options(args))
        with decompressed(args.table) as path:
            file = open_table(path, read_options)
            # A misspelt name should not cost a fit.
            editable_positions(file.names, getattr(args, "only", ()), getattr(args, "skip", ()))
            yield cls(
                file,
                read_options,
                JobOptions(model, args.device, getattr(args, "dtype", None), grouping, args.quiet),
            )

    def inform(self, text: str) -> None:
        """Print a message that `--quiet` suppresses."""
        if not self.quiet:
            say(text)

    def print_remarks(self) -> None:
        """Print what was noticed in reading the table, each remark once."""
        for remark in (*self.file.remarks, *self.encoder.remarks):
            if remark not in self._printed_remarks:
                self._printed_remarks.add(remark)
                say(f"Note: {remark}")

    def chunks(self, activity: str) -> Iterator[tuple[Chunk, Values]]:
        """One pass over the table, with a progress bar of this title. It takes note of unreadable cells."""
        self.n_unreadable = 0
        self.complaints = {}
        with tqdm(
            desc=activity, total=self.file.rows, unit=" rows", disable=not self.shows_progress, leave=False
        ) as bar:
            for chunk in self.file.chunks():
                rows = self.encoder.read(chunk.cells)
                self._note_unreadable(chunk, rows)
                yield chunk, rows
                bar.update(len(chunk.lines))

    def _note_unreadable(self, chunk: Chunk, rows: Values) -> None:
        self.n_unreadable += int(rows.unreadable.sum())
        for row, complaint in islice(self.encoder.complaints(chunk.cells, rows), 2 * _MAX_COMPLAINTS):
            if len(self.complaints) < _MAX_COMPLAINTS:
                name = row_name(chunk.cells, find_name_position(self.encoder, self.file.names), row)
                named = "" if name is None else f", {quoted(name)}"
                place = f"Row {chunk.first + row + 1} (line {chunk.lines[row]}{named})"
                self.complaints.setdefault(complaint, f"{place}, {complaint}.")

    def map_chunks(
        self, activity: str, function: RowFunction
    ) -> Iterator[tuple[Chunk, Values, Sequence[np.ndarray]]]:
        """One pass, with the function's arrays for each chunk.

        The function never gets a part of a group.
        """
        if self.encoder.keys is None and self.encoder.max_gap is None:
            for chunk, rows in self.chunks(activity):
                yield chunk, rows, function(rows)
            return
        # A second reader runs ahead to the end of each group, and keeps only numbers.
        ahead = (self.encoder.read(chunk.cells) for chunk in self.file.chunks())
        # Without groups, an outage may span chunks, so all the rows are one block.
        blocks = (
            [Values.concatenate([*ahead])]
            if self.encoder.keys is None
            else regrouped(ahead, self._has_contiguous_groups)
        )
        results = map(function, blocks)
        buffered: list[np.ndarray] = []
        for chunk, rows in self.chunks(activity):
            n_rows = len(rows.values)
            if not buffered:
                buffered = list(next(results))
            while len(buffered[0]) < n_rows:
                buffered = [np.concatenate(pair) for pair in zip(buffered, next(results), strict=True)]
            yield chunk, rows, [array[:n_rows] for array in buffered]
            buffered = [array[n_rows:] for array in buffered]

    @cached_property
    def _has_contiguous_groups(self) -> bool:
        indices = (self.encoder.read_panel_index(chunk.cells) for chunk in self.file.chunks())
        return are_contiguous(index for index in indices if index is not None)

    def announce_fit(self, options: dict[str, Any]) -> dict[str, Any]:
        """Say that a fit begins, and give its options with this job's rules, device and progress bar."""
        size = f"{counted(self.file.rows, 'row')} of {counted(len(self.encoder.fields), 'column')}"
        detail = ", without the suspect cells" if options.get("robust") else ""
        self.inform(f"Fitting on {size}{detail}...")
        rules = {"rules": self._read_options.rules, "find_rules": self._read_options.find_rules}
        return options | rules | {"device": self.devices[0], "progress": self.shows_progress}

    def model(self, options: dict[str, Any], share: range | None = None) -> TableModel:
        """The saved model, or one that is fitted now on this share of the rows. None is all of them."""
        if self.saved_model is not None:
            return self.saved_model
        # A saved model needs none of the fit's modules, nor the SciPy that they load.
        from conveyor.tables.imputation.fitting import fit_table_model

        share = range(self.file.rows) if share is None else share
        options = self.announce_fit(options)
        chunks = (
            rows.take(slice(max(0, share.start - chunk.first), max(0, share.stop - chunk.first)))
            for chunk, rows in self.chunks("Reading")
        )
        fits_in_memory = self.file.rows * self.encoder.width <= _MAX_CELLS_IN_MEMORY
        model = fit_table_model(
            self.encoder, list(chunks) if fits_in_memory else chunks, share.start, **options
        )
        self.encoder = model.encoder
        return replace(model, calculator=self._to_device(model.calculator), devices=self.devices)

    def evaluate(self, options: dict[str, Any]) -> "tuple[TableModel, list[Score]]":
        """The saved model, or one that is fitted now with these options, and its scores on this table."""
        from conveyor.tables.imputation.evaluation import evaluate, sample_rows

        sample = sample_rows((rows for _, rows in self.chunks("Reading")), self.file.rows, self.encoder)
        if self.saved_model is None:
            options = self.announce_fit(options)
        return evaluate(self.encoder, sample, self.saved_model, **options)

    def adopt(self, calculator: Calculator) -> TableModel:
        """The model of a calculator that was fitted on this table, with these options, and then saved."""
        # An earlier release may have given a column another type than this one would.
        read_options = replace(self._read_options, types={}, rules=[], group=None, time=None)
        self.encoder = infer_encoder(self.file, read_options, calculator)
        return TableModel(self._to_device(calculator), self.encoder, self.devices)

    def distil(self, model: TableModel, **options: Any) -> TableModel:
        """The model's student, by `conveyor.distil` with these options."""
        from conveyor.tuning import distil

        self.inform("Distilling...")
        stride = 1 + self.file.rows // _MAX_ROWS_TO_DISTIL
        values = np.vstack([rows.values[::stride].copy() for _, rows in self.chunks("Reading")])
        student = distil(model.calculator, model.to_tensor(values), progress=self.shows_progress, **options)
        errors = student.notes["distillation"]
        self.inform(
            f"On held-out rows, its error is {errors['student']:.3g}, "
            f"and its teacher's {errors['teacher']:.3g}."
        )
        return model.with_calculator(student)

    def finetune(self, model: TableModel, **options: Any) -> TableModel:
        """The model after `conveyor.finetune` with these options."""
        from conveyor.tuning import finetune

        self.inform("Fine-tuning...")
        x = model.to_tensor(np.vstack([rows.values for _, rows in self.chunks("Reading")]))
        return replace(
            model, calculator=finetune(model.calculator, x, progress=self.shows_progress, **options)
        )

    def _to_device(self, calculator: Calculator) -> Calculator:
        if self.dtype is not None:
            calculator = calculator.to(getattr(torch, self.dtype))
        return calculator.to(self.devices[0])
