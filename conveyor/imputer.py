"""The scikit-learn transformer."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from conveyor import former
from conveyor.fitting.base.options import Effort, Method
from conveyor.model.calculator import Repair
from conveyor.tables.cells.base import Cells, distinct_names, listed, quoted
from conveyor.tables.frames import frames
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.repair import repaired
from conveyor.tables.rules.skip_patterns import settled
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.inference import infer_schema
from conveyor.tables.schema.read_options import ReadOptions
from conveyor.tables.schema.values import Values


class ConveyorImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills and repairs NumPy arrays and pandas, polars and Arrow tables of mixed types.

    A frame comes back as a frame of its kind, with its index, dtypes and known values. Ids and free
    text pass through.

    Args:
        method, factors, scale, bounds, shrinkage, robust, seed, effort: as for `conveyor.fit`.
            `scale` and each side of `bounds` may also be a dict by column name.
        types: column name or position to "number", "integer", "boolean", "category", "ordered",
            "date", "id", "text", or a list of ordered levels. The others are recognised.
        missing_values: a value, or a list of them, that marks a gap beside NaN, None, NA and NaT.
        add_indicator: append a column that marks the gaps of each column that had some in the fit.
        device: where to fit and fill.
        options: further keyword options for `conveyor.fit`.
        group, time: the column that names each row's unit, and that of its time. With either, a fill also
            uses the unit's other rows in the table that is being filled, the later ones too.
        distil: keep a dense student of the fit, for GPUs and ONNX. A dict holds `distil`'s options.

    Attributes:
        model_: the `Calculator`.
        types_: each column's type, by name.
    """

    def __init__(
        self,
        method: Method = "auto",
        *,
        factors: int | None = None,
        scale: Any = None,
        bounds: Any = None,
        shrinkage: float | None = None,
        robust: bool = False,
        seed: int = 0,
        effort: Effort = "balanced",
        types: Mapping[Any, Any] | None = None,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        device: str = "cpu",
        options: Mapping[str, Any] | None = None,
        group: str | int | None = None,
        time: str | int | None = None,
        distil: bool | Mapping[str, Any] = False,
    ) -> None:
        self.method = method
        self.factors = factors
        self.scale = scale
        self.bounds = bounds
        self.shrinkage = shrinkage
        self.robust = robust
        self.seed = seed
        self.effort = effort
        self.types = types
        self.missing_values = missing_values
        self.add_indicator = add_indicator
        self.device = device
        self.options = options
        self.group = group
        self.time = time
        self.distil = distil

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the later arguments.
        super().__setstate__(vars(ConveyorImputer()) | former.renamed("ConveyorImputer", state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        table, cells = self._accept(X, reset=True)
        value_counts = frames.value_counts_of(table)
        for tally, own in zip(value_counts, cells, strict=True):
            tally.add(own)
        markers = self.missing_values if np.ndim(self.missing_values) else [self.missing_values]
        read_options = ReadOptions(
            [marker for marker in markers if not pd.isna(marker)],
            types=dict(self.types or {}),
            group=self.group,
            time=self.time,
        )
        encoder = infer_schema(value_counts, read_options, in_file=False, spot_ids=frames.is_frame(table))
        for remark in encoder.remarks:
            warnings.warn(remark, stacklevel=2)
        rows = _read(encoder, cells)
        named = ("method", "factors", "scale", "bounds", "shrinkage", "robust", "seed", "effort", "device")
        options = {name: getattr(self, name) for name in named} | dict(self.options or {})
        model = TableModel.fit(encoder, [rows], **options)
        if self.distil:
            model = model.distilled(
                rows, **{"seed": self.seed, **({} if self.distil is True else self.distil)}
            )
        self.model_, self._encoder = model.calculator, model.encoder
        self.types_ = {column.name: column.kind for column in encoder.columns}
        self._indicated = np.flatnonzero(rows.gaps.any(0)) if self.add_indicator else np.arange(0)
        return self

    def transform(self, X: Any) -> Any:
        """`X` with its gaps filled."""
        model, table, rows = self._prepare(X)
        filled = self._edited(table, _warned_of_blanks(model, rows, model.fill(rows)))
        if len(self._indicated):
            filled = frames.beside(
                filled, self._indicator_names(self._names), rows.gaps[:, self._indicated]
            )
        asked = getattr(self, "_sklearn_output_config", {}).get(
            "transform", get_config()["transform_output"]
        )
        return frames.converted(filled, asked)

    def repair(self, X: Any, false_alarms: float | None = None) -> Repair:
        """`.values`, `.flags` and `.scores`, each a table like `X`. See `Calculator.repair`."""
        model, table, rows = self._prepare(X)
        values, *marks = repaired(model, rows, false_alarms)
        whole = [np.zeros((len(values), self.n_features_in_), own.dtype) for own in marks]
        for wide, own in zip(whole, marks, strict=True):
            wide[:, [field.position for field in self._encoder.fields]] = own
        values = _warned_of_blanks(model, rows, values)
        return Repair(self._edited(table, values), *(frames.shaped_like(table, wide) for wide in whole))

    def interval(self, X: Any, level: float = 0.9) -> tuple[Any, Any]:
        """Two tables like `X`, between which each gap's value lies with chance `level`."""
        model, table, rows = self._prepare(X)
        low, high = (self._edited(table, end) for end in model.interval(rows, level))
        return low, high

    def sample(self, X: Any, draws: int, seed: int | None = None) -> list[Any]:
        """Tables like `X`, each with its gaps drawn anew, for multiple imputation."""
        model, table, rows = self._prepare(X)
        generator = torch.Generator()
        generator.seed() if seed is None else generator.manual_seed(seed)
        return [
            self._edited(table, own)
            for own in model.sample(rows, draws, generator.initial_seed() ^ 1, generator)
        ]

    def summary(self) -> str:
        """What was fitted, each column's type, and its expected error as a share of its mean's."""
        check_is_fitted(self)
        model = TableModel(self.model_, self._encoder)
        errors, keys = (
            model.relative_errors(),
            [self._encoder.fields[j].column for j in self._encoder.key_fields],
        )
        lines = [self.model_.notes["choice"], *self.model_.notes.get("findings", ())]
        lines += filter(None, [model.grouping([column.name for column in self._encoder.columns])])
        for column in self._encoder.columns:
            remark = "orders the rows" if column in keys else "constant"
            remark = f"error {errors[column.name]:.0%} of the mean's" if column.name in errors else remark
            lines.append(f"{column.name}: {column.kind}, {remark if column.width else 'left as it is'}")
        return "\n".join(lines)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        # scikit-learn knows repeated names only with their numbers.
        is_repeated = len({*self._names}) < len(self._names)
        names = self._names if is_repeated else super().get_feature_names_out(input_features)
        return np.array([*names, *self._indicator_names(names)], object)

    def _indicator_names(self, names: Any) -> list[str]:
        return [f"missingindicator_{names[self._encoder.fields[j].position]}" for j in self._indicated]

    def _edited(self, table: Any, values: np.ndarray) -> Any:
        return frames.edited(table, self._encoder.edits(values))

    def _prepare(self, X: Any) -> tuple[TableModel, Any, Values]:
        check_is_fitted(self)
        table, cells = self._accept(X, reset=False)
        return TableModel(self.model_, self._encoder), table, _read(self._encoder, cells)

    def _accept(self, X: Any, reset: bool) -> tuple[Any, list[Cells]]:
        """`X` as a frame or an array, and its cells. An imputer fitted on an array gives arrays."""
        if reset:
            self._fitted_on_frame = frames.is_frame(X)
        framed = frames.is_frame(X) and self._fitted_on_frame
        table = X if framed else _as_array(X)
        if 0 in table.shape and (reset or table.shape[1] == 0):
            raise ValueError(f"The table has the shape {table.shape}. Give at least one row and column.")
        names, checked = frames.names_of(table), X if frames.is_frame(X) else table
        if isinstance(X, pd.DataFrame) and not X.columns.is_unique:
            checked = X.iloc[:0].set_axis(distinct_names(frames.names_of(X)), axis=1)
        validate_data(self, checked, reset=reset, skip_check_array=True)
        if reset:
            self._names = names
        elif framed and names != self._names:
            # scikit-learn checks only names that are all strings.
            raise ValueError(
                f"The columns must be those of the fit, in their order: {listed(self._names)}."
            )
        cells = frames.cells_of(table)
        for name, own in zip(names, cells, strict=True):
            if isinstance(own, np.ndarray) and np.isinf(own).any():
                raise ValueError(
                    f"There is an infinity in row {np.isinf(own).argmax()} of column {quoted(name)}. "
                    "Replace it by a finite value, or by NaN to have it filled."
                )
        return table, cells


def _as_array(X: Any) -> np.ndarray:
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        X = np.array(X, object)  # Otherwise NaN would become the text "nan".
    if np.ma.is_masked(X):
        X = X.astype(np.result_type(X, np.float32) if X.dtype.kind in "biuf" else object).filled(np.nan)
    return check_array(X, dtype=None, ensure_all_finite=False, estimator="ConveyorImputer")


def _warned_of_blanks(model: TableModel, rows: Values, values: np.ndarray) -> np.ndarray:
    """`values`. A pipeline's next step takes no gaps, so blanks that seem meant are filled too."""
    if not model.blanks:
        return values
    meant = np.flatnonzero(settled(model.blanks, rows, values)[1].any(0))
    for j, reason in {
        own.field: own.reason for own in reversed(model.blanks) if own.field in meant
    }.items():
        warnings.warn(
            f"The blanks of {quoted(model.encoder.fields[j].column.name)} were filled, but may be "
            f"deliberate: {reason}. To keep them, give it the type text in `types`, or restore them "
            "afterwards.",
            stacklevel=4,
        )
    return values


def _read(encoder: TableEncoder, cells: list[Cells]) -> Values:
    rows = encoder.read(cells)
    for column, own in zip(encoder.columns, cells, strict=True):
        if (
            column.kind == "id"
            and column.reason != "as asked"
            and isinstance(own, np.ndarray)
            and np.isnan(own).any()
        ):
            hint = "To have them filled, give it the type integer in `types`."
            warnings.warn(
                f"{quoted(column.name)} is taken for an id, so its gaps stay. {hint}", stacklevel=4
            )
    if count := int(rows.unread.sum()):
        row, complaint = next(encoder.complaints(cells, rows))
        kept = f"{count} cell{'s are' if count > 1 else ' is'} kept but not used."
        warnings.warn(f"{kept} In row {row} (from 0), {complaint}.", stacklevel=4)
    return rows
