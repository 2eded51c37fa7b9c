"""What the commands share: one table, its model, and the summary of what was done."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from conveyor.cli.console import say
from conveyor.inference import checked_device
from conveyor.model.calculator import Calculator
from conveyor.model.column import LEVELLED
from conveyor.storage import load
from conveyor.tables.cells.base import counted
from conveyor.tables.files import Chunk, TableFile, open_table
from conveyor.tables.files.compression import decompressed
from conveyor.tables.imputation.edits import EditPolicy, chosen_positions
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.options import Units, infer_encoder
from conveyor.tables.schema.groups import are_contiguous, regrouped
from conveyor.tables.schema.read_options import ReadOptions
from conveyor.tables.schema.values import Values

FIT_FLAGS = ("method", "effort", "factors", "shrinkage", "robust", "bounds", "seed")

Work = Callable[[Values], Sequence[np.ndarray]]

_COMPLAINTS_SHOWN = 10
_DISTILLED_ROWS = 30_000
_CELLS_IN_MEMORY = 4_000_000


def given(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    """Those of these flags that the user gave."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def fit_flags(args: argparse.Namespace) -> dict[str, Any]:
    flags = given(args, FIT_FLAGS)
    if "bounds" in flags:
        flags["bounds"] = [
            {own[0]: own[k] for own in flags["bounds"] if own[k] is not None} for k in (1, 2)
        ]
    return flags


def read_flags(args: argparse.Namespace) -> dict[str, Any]:
    flags = given(args, [field.name for field in fields(ReadOptions)])
    return flags | ({"types": dict(flags["types"])} if "types" in flags else {})


class Setting(NamedTuple):
    """
    Attributes:
        model: a saved model's path.
        devices: joined by commas. The first one fits.
    """

    model: str | None = None
    devices: str | None = None
    dtype: str | None = None
    units: Units = "given"
    quiet: bool = False


class Job:
    """A table with its codec, and the saved model if there is one."""

    def __init__(self, file: TableFile, read_options: ReadOptions, setting: Setting) -> None:
        self.file, self.quiet, self.said = file, setting.quiet, set[str]()
        self.has_terminal = not self.quiet and sys.stderr.isatty()
        self.devices = [str(checked_device(name)) for name in (setting.devices or "cpu").split(",")]
        self.dtype = setting.dtype or (None if set(self.devices) == {"cpu"} else "float32")
        calculator = self._placed(load(setting.model)) if setting.model else None
        self.encoder = infer_encoder(file, read_options, calculator, setting.units)
        self.saved = TableModel(calculator, self.encoder, self.devices) if calculator else None
        self.unread = 0
        self.complaints: dict[str, str] = {}
        """What is the matter with a cell, and that said of the first such cell."""
        self.remark()

    @classmethod
    @contextlib.contextmanager
    def of(cls, args: argparse.Namespace) -> Iterator["Job"]:
        """The job that the flags describe."""
        model, read_options = getattr(args, "model", None), ReadOptions(**read_flags(args))
        if model and (ignored := given(args, FIT_FLAGS).keys() - {"seed"}):
            say(f"Warning: The model is fitted already, so it ignores --{', --'.join(sorted(ignored))}.")
        units: Units = "none" if args.independent else "given" if args.command == "fit" else "found"
        with decompressed(args.table) as path:
            file = open_table(path, read_options)
            # A misspelt name should not cost a fit.
            chosen_positions(file.names, getattr(args, "only", ()), getattr(args, "skip", ()))
            yield cls(
                file,
                read_options,
                Setting(model, args.device, getattr(args, "dtype", None), units, args.quiet),
            )

    def _placed(self, calculator: Calculator) -> Calculator:
        return (calculator.to(getattr(torch, self.dtype)) if self.dtype else calculator).to(self.devices[0])

    def tell(self, text: str) -> None:
        if not self.quiet:
            say(text)

    def remark(self) -> None:
        for remark in (*self.file.remarks, *self.encoder.remarks):
            if remark not in self.said:
                self.said.add(remark)
                say(f"Note: {remark}")

    def chunks(self, doing: str) -> Iterator[tuple[Chunk, Values]]:
        """One pass over the table, which also takes note of the cells that cannot be read."""
        self.unread, self.complaints = 0, {}
        hidden = not self.has_terminal
        with tqdm(desc=doing, total=self.file.rows, unit=" rows", disable=hidden, leave=False) as bar:
            for chunk in self.file.chunks():
                rows = self.encoder.read(chunk.cells)
                self.unread += int(rows.unread.sum())
                for row, complaint in islice(
                    self.encoder.complaints(chunk.cells, rows), 2 * _COMPLAINTS_SHOWN
                ):
                    if len(self.complaints) < _COMPLAINTS_SHOWN:
                        place = f"Row {chunk.first + row + 1} (line {chunk.lines[row]})"
                        self.complaints.setdefault(complaint, f"{place}, {complaint}.")
                yield chunk, rows
                bar.update(len(chunk.lines))

    def fitting(self, options: dict[str, Any]) -> dict[str, Any]:
        """Options for `TableModel.fit`, with a progress bar on a terminal and a line elsewhere."""
        size = f"{counted(self.file.rows, 'row')} of {counted(len(self.encoder.fields), 'column')}"
        self.tell(f"Fitting on {size}{', without the suspect cells' * bool(options.get('robust'))}...")
        return options | {"device": self.devices[0], "progress": self.has_terminal}

    def model(self, options: dict[str, Any], share: range | None = None) -> TableModel:
        """The saved model, or one fitted now on this share of the rows (default all)."""
        if self.saved:
            return self.saved
        share = range(self.file.rows) if share is None else share

        def own(chunk: Chunk, rows: Values) -> Values:
            return rows.take(slice(max(0, share.start - chunk.first), max(0, share.stop - chunk.first)))

        options = self.fitting(options)
        chunks = (own(*pair) for pair in self.chunks("Reading"))
        small = self.file.rows * self.encoder.spans[-1].stop <= _CELLS_IN_MEMORY
        model = TableModel.fit(self.encoder, list(chunks) if small else chunks, share.start, **options)
        self.encoder = model.encoder
        return replace(model, calculator=self._placed(model.calculator), devices=self.devices)

    def distilled(self, model: TableModel, **options: Any) -> TableModel:
        self.tell("Distilling...")
        stride = 1 + self.file.rows // _DISTILLED_ROWS
        rows = Values.joined(
            [own.take(np.arange(0, len(own.values), stride)) for _, own in self.chunks("Reading")]
        )
        student = model.distilled(rows, progress=self.has_terminal, **options)
        errors = student.calculator.notes["distillation"]
        self.tell(
            f"On held-out rows, its error is {errors['student']:.3g}, and its teacher's "
            f"{errors['teacher']:.3g}."
        )
        return student

    def results(self, doing: str, work: Work) -> Iterator[tuple[Chunk, Values, Sequence[np.ndarray]]]:
        """One pass, with the arrays that `work` gives for each chunk's rows. It gets only whole units."""
        if self.encoder.keys is None:
            yield from ((chunk, rows, work(rows)) for chunk, rows in self.chunks(doing))
            return
        # A second reader runs ahead, and keeps only numbers.
        ahead = (self.encoder.read(chunk.cells) for chunk in self.file.chunks())
        done, ready = map(work, regrouped(ahead, self.has_contiguous_groups)), list[np.ndarray]()
        for chunk, rows in self.chunks(doing):
            while not ready or len(ready[0]) < len(rows.values):
                more = next(done)
                ready = [*map(np.concatenate, zip(ready, more, strict=True))] if ready else [*more]
            yield chunk, rows, [own[: len(rows.values)] for own in ready]
            ready = [own[len(rows.values) :] for own in ready]

    @cached_property
    def has_contiguous_groups(self) -> bool:
        return are_contiguous(
            own for chunk in self.file.chunks() if (own := self.encoder.places(chunk.cells))
        )

    def summarise(
        self, done: str, edit_policy: EditPolicy, typos: str = "left as they are", error: bool = True
    ) -> None:
        """
        Args:
            typos: what became of the cells that are no numbers or dates but should be.
            error: whether to give the expected error.
        """
        self.remark()
        for complaint in self.complaints.values():
            say(f"Warning: {complaint}")
        if self.unread:
            levels = any(field.column.kind in LEVELLED for field in self.encoder.fields) and self.saved
            say(
                f"Warning: {counted(self.unread, 'cell')} could not be read. Typos are {typos}"
                + ", and unseen levels kept" * bool(levels)
                + "; bounds such as <5, ranges and codes are kept" * (typos == "replaced")
                + ". To have one filled, add --missing=TEXT. To retype a column, add --type COLUMN=TYPE."
            )
        for caution in edit_policy.cautions():
            say(f"Warning: {caution}")
        for line in (deliberate := edit_policy.deliberate()):
            say(f"Note: {line}" + " --every-gap fills such blanks too." * (line is deliberate[-1]))
        model = edit_policy.model
        grouping = model.grouping(self.file.names)
        findings = (f"Found {own}." for own in model.calculator.notes.get("findings", ()))
        lines = [
            done,
            *edit_policy.untouched(),
            grouping and f"{grouping} --independent turns that off.",
            *findings,
        ]
        self.tell("\n".join(filter(None, [*lines, model.expectation() * error])))
