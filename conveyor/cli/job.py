"""What the commands share: one table, its model, and the summary of what was done."""

import argparse
import contextlib
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from conveyor.cli.console import counted, say
from conveyor.inference import checked_device
from conveyor.nn.calculator import Calculator
from conveyor.storage import load
from conveyor.tables.cells import listed, quoted
from conveyor.tables.column import LEVELLED
from conveyor.tables.files import Chunk, open_table
from conveyor.tables.model import TableModel
from conveyor.tables.options import Units, read_codec
from conveyor.tables.reading import Reading
from conveyor.tables.units import are_contiguous, regrouped
from conveyor.tables.values import Values

FIT_FLAGS = ("method", "effort", "factors", "shrinkage", "robust", "bounds", "seed")

Work = Callable[[Values], Sequence[np.ndarray]]

_COMPLAINTS_SHOWN = 10
_DISTILLED_ROWS = 30_000
_CELLS_IN_MEMORY = 4_000_000


def given(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    """Those of these flags that the user gave."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def fit_flags(args: argparse.Namespace) -> dict[str, Any]:
    flags = given(args, FIT_FLAGS)
    if "bounds" in flags:
        flags["bounds"] = [
            {own[0]: own[k] for own in flags["bounds"] if own[k] is not None} for k in (1, 2)
        ]
    return flags


def reading_flags(args: argparse.Namespace) -> dict[str, Any]:
    flags = given(args, [field.name for field in fields(Reading)])
    return flags | ({"types": dict(flags["types"])} if "types" in flags else {})


class Job:
    """A table with its codec, and the saved model if there is one.

    Args:
        model: a saved model's path.
        devices: joined by commas. The first one fits.
    """

    def __init__(
        self,
        path: Path,
        reading: Reading,
        model: str | None,
        devices: str | None,
        quiet: bool,
        units: Units = "given",
        dtype: str | None = None,
    ) -> None:
        self.quiet, self.said = quiet, set[str]()
        self.has_terminal = not quiet and sys.stderr.isatty()
        self.devices = [str(checked_device(name)) for name in (devices or "cpu").split(",")]
        self.dtype = dtype or (None if set(self.devices) == {"cpu"} else "float32")
        calculator = self._placed(load(model)) if model else None
        self.file = open_table(path, reading)
        self.codec = read_codec(self.file, reading, calculator, units)
        self.saved = TableModel(calculator, self.codec, self.devices) if calculator else None
        self.unread = 0
        self.complaints: list[str] = []
        self.remark()

    @classmethod
    @contextlib.contextmanager
    def of(cls, args: argparse.Namespace) -> Iterator["Job"]:
        """The job that the flags describe. Standard input is read several times, so it is set down."""
        model = getattr(args, "model", None)
        if model and (ignored := given(args, FIT_FLAGS).keys() - {"seed"}):
            say(f"Warning: The model is fitted already, so --{', --'.join(sorted(ignored))} is ignored.")
        with contextlib.ExitStack() as stack:
            path = Path(args.table)
            if args.table == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
                source = sys.stdin.buffer if args.table == "-" else stack.enter_context(path.open("rb"))
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "input"
                with path.open("wb") as copy:
                    shutil.copyfileobj(source, copy)
            units: Units = "none" if args.independent else "given" if args.command == "fit" else "found"
            yield cls(
                path,
                Reading(**reading_flags(args)),
                model,
                args.device,
                args.quiet,
                units,
                getattr(args, "dtype", None),
            )

    def _placed(self, calculator: Calculator) -> Calculator:
        return (calculator.to(getattr(torch, self.dtype)) if self.dtype else calculator).to(self.devices[0])

    def tell(self, text: str) -> None:
        if not self.quiet:
            say(text)

    def remark(self) -> None:
        for remark in (*self.file.remarks, *self.codec.remarks):
            if remark not in self.said:
                self.said.add(remark)
                say(f"Note: {remark}")

    def chunks(self, doing: str) -> Iterator[tuple[Chunk, Values]]:
        """One pass over the table, which also takes note of the cells that cannot be read."""
        self.unread, self.complaints = 0, []
        hidden = not self.has_terminal
        with tqdm(desc=doing, total=self.file.rows, unit=" rows", disable=hidden, leave=False) as bar:
            for chunk in self.file.chunks():
                rows = self.codec.read(chunk.cells)
                self.unread += int(rows.unread.sum())
                room = _COMPLAINTS_SHOWN - len(self.complaints)
                for row, complaint in islice(self.codec.complaints(chunk.cells, rows), room):
                    self.complaints.append(
                        f"Row {chunk.first + row + 1} (line {chunk.lines[row]}), {complaint}."
                    )
                yield chunk, rows
                bar.update(len(chunk.lines))

    def fitting(self, options: dict[str, Any]) -> dict[str, Any]:
        """Options for `TableModel.fit`, with a progress bar on a terminal and a line elsewhere."""
        self.tell(
            f"Fitting on {counted(self.file.rows, 'row')} of {counted(len(self.codec.fields), 'column')}..."
        )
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
        small = self.file.rows * self.codec.spans[-1].stop <= _CELLS_IN_MEMORY
        model = TableModel.fit(self.codec, list(chunks) if small else chunks, share.start, **options)
        self.codec = model.codec
        return replace(model, calculator=self._placed(model.calculator), devices=self.devices)

    def distilled(self, model: TableModel, **options: Any) -> TableModel:
        self.tell("Distilling...")
        stride = 1 + self.file.rows // _DISTILLED_ROWS
        rows = Values.joined(
            [own.take(np.arange(0, len(own.values), stride)) for _, own in self.chunks("Reading")]
        )
        return model.distilled(rows, progress=self.has_terminal, **options)

    def results(self, doing: str, work: Work) -> Iterator[tuple[Chunk, Values, Sequence[np.ndarray]]]:
        """One pass, with the arrays that `work` gives for each chunk's rows. It gets only whole units."""
        if self.codec.keys is None:
            yield from ((chunk, rows, work(rows)) for chunk, rows in self.chunks(doing))
            return
        # A second reader runs ahead, and keeps only numbers.
        ahead = (self.codec.read(chunk.cells) for chunk in self.file.chunks())
        done, ready = map(work, regrouped(ahead, self.has_contiguous_units)), list[np.ndarray]()
        for chunk, rows in self.chunks(doing):
            while not ready or len(ready[0]) < len(rows.values):
                more = next(done)
                ready = [*map(np.concatenate, zip(ready, more, strict=True))] if ready else [*more]
            yield chunk, rows, [own[: len(rows.values)] for own in ready]
            ready = [own[len(rows.values) :] for own in ready]

    @cached_property
    def has_contiguous_units(self) -> bool:
        return are_contiguous(
            own for chunk in self.file.chunks() if (own := self.codec.places(chunk.cells))
        )

    def summarise(self, model: TableModel | None, done: str, typos: str = "left as they are") -> None:
        """
        Args:
            typos: what became of the cells that are no numbers or dates but should be.
        """
        self.remark()
        for complaint in self.complaints:
            say(f"Warning: {complaint}")
        if self.unread:
            levels = any(field.column.kind in LEVELLED for field in self.codec.fields) and self.saved
            say(
                f"Warning: {counted(self.unread, 'cell')} could not be read. Typos are {typos}"
                + ", and unseen levels kept" * bool(levels)
                + "; bounds such as <5 are kept" * (typos == "replaced")
                + ". To have one filled, add --missing=TEXT. To retype a column, add --type COLUMN=TYPE."
            )
        self.tell(done)
        if keys := model and model.codec.keys:
            self.tell(f"{model and model.grouping(self.file.names)} --independent turns that off.")
        left_out = [
            f"{quoted(c.name)} ({c.kind}{f': {c.reason}' * bool(c.reason)})"
            for c in self.codec.columns
            if not c.width
            and not (keys and keys.group is not None and c.name == self.file.names[keys.group])
        ]
        if left_out:
            self.tell(f"Left out, and unchanged: {listed(left_out, 20)}.")
        if model:
            self.tell(f"Model: {model.calculator.notes['choice']}.")
            for finding in model.calculator.notes.get("findings", ()):
                self.tell(f"Found {finding}.")
        if model and (errors := model.relative_errors()):
            ranked = [
                f"{quoted(name)} {errors[name]:.0%}" for name in sorted(errors, key=errors.__getitem__)
            ]
            self.tell(
                f"Expected error, as a share of the error of filling with the mean: "
                f"{sum(errors.values()) / len(errors):.0%} on average, from {ranked[0]} to {ranked[-1]}."
            )
