"""The fitted model: fills, repairs and says how sure it is, for any rows, in the user's units."""

import contextlib
import json
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from conveyor.nn import paths
from conveyor.nn.batch import Batch
from conveyor.nn.blend import Blend
from conveyor.nn.calibration import Calibration, quantile
from conveyor.nn.chunks import chunk_rows
from conveyor.nn.coding import Coding, Uncoded
from conveyor.nn.columns import Columns
from conveyor.nn.drawing import draw
from conveyor.nn.inputs import as_table, refuse_infinity
from conveyor.nn.packed import PackedCalculator, PackedStages
from conveyor.nn.part import FORMAT_VERSION, Part, build, describe, expect, listed
from conveyor.nn.relations import Relations
from conveyor.nn.repair.judge import Judge
from conveyor.nn.stages import Stages
from conveyor.nn.trees.neurons import TreeNeurons

_SCORE_OFF_CONSTANT = 100.0


class Repair(NamedTuple):
    """The result of a repair. Each field has the shape of the table.

    Attributes:
        values: the table with its gaps filled and its flagged cells replaced.
        flags: true for the known cells that were replaced.
        scores: how suspect each known cell is, from zero up. Zero in the gaps.
    """

    values: Any
    flags: Any
    scores: Any


class Calculator(Part):
    """What `conveyor.fit` returns. Every method takes (..., n), with NaN for a gap.

    `Calculator()` is an empty one, which takes its structure from the `state_dict` loaded into it.

    Attributes:
        notes: plain data about the fit: the method, what was chosen, a table's column types.
    """

    columns: Columns
    blend: Blend
    calibration: Calibration
    coding: Coding | None
    relations: Relations | None

    def __init__(
        self,
        columns: Columns | None = None,
        blend: Blend | None = None,
        calibration: Calibration | None = None,
        notes: dict[str, Any] | None = None,
        coding: Coding | None = None,
        trees: Iterable[TreeNeurons] = (),
        relations: Relations | None = None,
    ) -> None:
        super().__init__()
        self.register_module("columns", columns)
        self.register_module("blend", blend)
        self.register_module("calibration", calibration)
        self.register_module("coding", coding)
        self.register_module("relations", relations)
        self.trees = listed(trees)
        self.notes = notes or {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier format lacks the later parts.
        super().__setstate__(state | {"_modules": Calculator()._modules | state["_modules"]})

    @property
    def stages(self) -> Stages:
        return Stages(self.coding or Uncoded(), self.blend, self.trees)

    @property
    def factors(self) -> int:
        """The number of neurons that have a curve. Tree neurons do not count."""
        return self.blend.factors

    @property
    def expected_error(self) -> Tensor:
        """Each column's root mean square error on hidden cells, in its own units, (n,).

        It is NaN for a column that was empty.
        """
        errors = self.columns.spread(self.calibration.errors) * self.columns.scale
        return errors.masked_fill(self.columns.counts == 0, torch.nan)

    @property
    def deviation(self) -> Tensor:
        """Each column's standard deviation, which is the error of filling with its mean, (n,)."""
        return self.columns.spread(self.columns.profile[3]) * self.columns.scale

    @property
    def device(self) -> torch.device:
        return self.columns.centre.device

    def extra_repr(self) -> str:
        return str(self.notes.get("choice", "empty"))

    def summary(self) -> str:
        """What the fit chose, and each column's expected error beside its standard deviation."""
        pairs = zip(self.expected_error.tolist(), self.deviation.tolist(), strict=True)
        names = self.notes.get("names", range(len(self.deviation)))
        lines = [f"{e:>14.4g}  {sd:>10.4g}  {name}" for (e, sd), name in zip(pairs, names, strict=True)]
        return "\n".join(
            [
                self.notes["choice"],
                *self.notes.get("findings", ()),
                "expected error   deviation  column",
                *lines,
            ]
        )

    def check(self) -> None:
        (n,), levels = self.columns.active.shape, self.coding.levels if self.coding else None
        d, numbers = (self.coding.width, self.coding.numbers) if self.coding else (n, n)
        expect(self.calibration.errors.shape == (n,) and self.blend.logits.shape[1] == d)
        expect(self.coding is None or len(self.coding.order) == n)
        expect(self.relations is None or self.relations.members.max() < len(self.columns.centre))
        for own in self.trees:
            expect((own.coordinates, len(own.damping), len(own.error_left)) == (d, numbers, n))
            expect(own.categories == (levels.count if levels else 0))

    def pack(self) -> PackedCalculator | None:
        if self.columns.bounds is not None or self.coding or self.relations:
            return None
        inside: paths.Packed | None = self.blend.pack()
        for neurons in self.trees:
            inside = inside and PackedStages(inside, neurons.pack())
        return PackedCalculator(self.columns, inside) if inside else None

    def forward(self, x: Tensor) -> Tensor:
        """`x` with its gaps filled. Known cells come back bit for bit."""
        return paths.fill(self, self._shaped(x), lambda x: self._by_rows(self._fill, x))

    def _fill(self, x: Tensor, batch: Batch) -> Tensor:
        return self.merge(x, self.stages.fills(batch))

    def merge(self, x: Tensor, points: Tensor) -> Tensor:
        """Rows `x` with their gaps taken from standardised `points`, and the relations kept."""
        gaps, bounds = x.isnan(), self.columns.bounds
        filled = torch.where(gaps, self.columns.restore(points, x.dtype), x)
        if self.relations is None:
            return filled
        kept = self.relations(filled, gaps, self.columns.limits)
        return kept if bounds is None else torch.where(gaps, kept.clamp(*bounds.to(x.dtype)), x)

    def reconstruct(self, x: Tensor, factors: int | None = None) -> Tensor:
        """Every cell from the first `factors` factors (default all): the repairing of §1.3."""
        count = self.factors if factors is None else factors
        if not 1 <= count <= self.factors:
            raise ValueError(f"factors must be from 1 to the model's {self.factors}, not {count}.")

        def run(x: Tensor, batch: Batch) -> Tensor:
            points = self.stages.reconstruct(batch, count)
            whole = self.columns.restore(points, x.dtype, clip=False)
            return torch.where(x.isnan(), self.merge(x, points), whole)

        return self._by_rows(run, x)

    def encode(self, x: Tensor) -> Tensor:
        """The coordinates t along each factor, side by side."""

        def run(x: Tensor, batch: Batch) -> Tensor:
            return self.stages.encode(batch).to(x.dtype)

        return self._by_rows(run, x)

    def repair(self, x: Tensor, false_alarms: float = 0.01) -> Repair:
        """Fill the gaps, and replace the cells that the rest of their row speaks against.

        Args:
            false_alarms: the share of sound cells that may be flagged.
        """
        _check_share("false_alarms", false_alarms)
        x = self.checked(x)
        judge = Judge(self.stages, self.columns, self.calibration.widening, self.calibration.errors)
        constant = self.columns.spread(torch.ones_like(self.columns.active)) == 0
        constant &= self.columns.counts > 1

        def score(x: Tensor, batch: Batch) -> Tensor:
            scores = self.columns.spread(judge(batch))
            moved = (x - self.columns.centre).abs() > 1e-6 * self.columns.centre.abs()
            return scores.masked_fill(constant & moved, _SCORE_OFF_CONSTANT)

        with torch.no_grad():
            scores = self._by_rows(score, x)
        flags = scores > quantile(self.calibration.scores, 1 - false_alarms)
        return Repair(self(x.masked_fill(flags, torch.nan)), flags, scores.to(x.dtype))

    def interval(self, x: Tensor, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high), which hold a gap's value with chance `level`. Both equal a known cell."""
        _check_share("level", level)
        below = quantile(self.calibration.misses, (1 - level) / 2).clamp_max(0)
        above = quantile(self.calibration.misses, (1 + level) / 2).clamp_min(0)

        def run(x: Tensor, batch: Batch) -> Tensor:
            points, deviations = self.stages.fills_and_deviations(batch)
            fills, free = self.merge(x, points), x.isnan()
            if self.relations is not None:
                free, points = free & self.relations.freedom(free), self.prepare(fills).values
            low, high = (
                self.columns.restore(points + miss * deviations, x.dtype) for miss in (below, above)
            )
            return torch.where(
                free[:, None], torch.stack([low.minimum(fills), high.maximum(fills)], 1), fills[:, None]
            )

        low, high = self._by_rows(run, x).unbind(-2)
        return low, high

    def sample(self, x: Tensor, draws: int, generator: torch.Generator | None = None) -> Tensor:
        """(draws, ..., n): copies of `x` with each row's gaps drawn jointly."""
        if draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")

        def run(x: Tensor, batch: Batch) -> Tensor:
            points = draw(
                self.stages.fills_and_deviations, batch, self.columns, self.calibration, generator
            )
            return self.merge(x, points)

        x = self.checked(x)
        with torch.no_grad():
            return self._by_rows(run, x.expand(draws, *x.shape))

    def checked(self, x: Any) -> Tensor:
        """`x` as a floating-point tensor, or an error that says why this model cannot take it."""
        x = self._shaped(x)
        if not paths.is_traced(x):
            refuse_infinity(x)
        return x

    def _shaped(self, x: Any) -> Tensor:
        if self.columns is None:
            raise RuntimeError("This Calculator is empty: load a state_dict, or use conveyor.fit.")
        centre = self.columns.centre
        x, width = as_table(x, centre.dtype), centre.shape[0]
        if x.ndim == 0 or x.shape[-1] != width:
            raise ValueError(
                f"The model takes rows of {width} columns, but the input has the shape "
                f"{tuple(x.shape)}. Give the columns of the fit, with NaN for the absent ones."
            )
        return x

    def _by_rows(self, function: Callable[[Tensor, Batch], Tensor], x: Any) -> Tensor:
        """Apply a function of some rows and their standardised batch to all of (..., n)."""
        x = self.checked(x)
        rows = x.reshape(-1, x.shape[-1])
        blocks = (
            [rows]
            if paths.is_traced(x)
            else rows.split(chunk_rows(min(8 * x.shape[-1], 128 + x.shape[-1]), x.device))
        )
        with full_precision(x.device):
            results = [function(block, self.prepare(block)) for block in blocks]
        result = results[0] if len(results) == 1 else torch.cat(results)
        return result.reshape(*x.shape[:-1], *result.shape[1:])

    def prepare(self, x: Tensor) -> Batch:
        """Checked rows (rows, n) as the neurons take them."""
        return self.columns.standardise(Batch.of(x))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A precision matrix does not survive 16 bits, so `.half()` on a parent stops at float32 here.
        def at_least_float32(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            narrow = moved.dtype in (torch.float16, torch.bfloat16)
            return tensor.to(moved.device, torch.float32) if narrow else moved

        return super()._apply(at_least_float32, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        text = json.dumps({"version": FORMAT_VERSION, "model": describe(self)})
        destination[prefix + "structure"] = torch.tensor(
            list(text.encode()), dtype=torch.uint8, device="cpu"
        )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if prefix + "structure" in state_dict:
            saved = json.loads(bytes(state_dict.pop(prefix + "structure").tolist()))
            refuse_newer(saved["version"])
            self.notes = saved["model"]["arguments"]["notes"]["plain"]
            # Where the structure already fits, the parameters that an optimiser holds must stay.
            if describe(hollow := build(saved["model"])) != describe(self):
                self._rebuild(hollow, state_dict, prefix)
        elif self.columns is None:
            missing_keys = args[2]
            missing_keys.append(prefix + "structure")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _rebuild(self, hollow: "Calculator", state_dict: Any, prefix: str) -> None:
        """Take on `hollow`'s parts, for the loading to fill. The dtype, device and freezing stay."""
        if absent := hollow.state_dict(prefix=prefix).keys() - state_dict.keys() - {prefix + "structure"}:
            raise RuntimeError(f"The state_dict lacks {', '.join(sorted(absent))}. Load it whole.")
        like = state_dict[prefix + "columns.centre"] if self.columns is None else self.columns.centre
        trainable = self.columns is None or any(own.requires_grad for own in self.parameters())
        hollow.to(like.dtype).to_empty(device=like.device).requires_grad_(trainable)
        self._modules.update(hollow._modules)


def refuse_newer(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The model has format version {version}, which is newer than the {FORMAT_VERSION} "
            "that this Conveyor reads. Upgrade neural-conveyor."
        )


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast, whose 16-bit products would ruin the solves."""
    if device.type == "meta":
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def _check_share(name: str, share: float) -> None:
    if not 0 < share < 1:
        raise ValueError(f"{name} must lie between 0 and 1, exclusive, not {share}.")
