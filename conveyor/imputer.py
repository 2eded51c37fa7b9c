"""`ConveyorImputer`, the scikit-learn transformer for arrays and data frames."""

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
from conveyor.exceptions import DataError, DataWarning, SkipPatternWarning, UnreadableCellWarning
from conveyor.fitting.base.options import Effort, Method
from conveyor.model.calculator import Repair
from conveyor.tables.cells.base import Cells, distinct_names, listed, quoted
from conveyor.tables.frames import frames
from conveyor.tables.frames.split import SplitTable
from conveyor.tables.imputation.fitting import fit_table_model
from conveyor.tables.imputation.messages import describe_panel
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.repair import repair_rows
from conveyor.tables.rules.skip_patterns import apply_skip_patterns
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.inference import infer_schema
from conveyor.tables.schema.read_options import ReadOptions
from conveyor.tables.schema.values import Values

_FIT_ARGUMENTS = ("method", "factors", "scale", "bounds", "shrinkage", "robust", "seed", "effort", "device")


class ConveyorImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills and repairs NumPy arrays and pandas, polars and Arrow tables of mixed types.

    A frame comes back as a frame of its kind, with its index, dtypes and known values. Ids and free
    text pass through.

    Args:
        method, factors, scale, bounds, shrinkage, robust, seed, effort: as for `conveyor.fit`.
            `scale` and each side of `bounds` may also be a dict by column name.
        types: column name or position to "number", "integer", "boolean", "category", "ordered",
            "date", "id", "text", or a list of ordered levels. The others are inferred.
        missing_values: a value, or a list of them, that marks a gap beside NaN, None, NA and NaT.
        add_indicator: append a column that marks the gaps of each column that had some in the fit.
        device: where to fit and fill.
        options: further keyword options for `conveyor.fit`.
        group, time: the column that names each row's group, and that of its time. With either, a fill also
            uses the group's other rows in the table that is being filled, the later ones too.
        distil: keep a dense student of the fit, for GPUs and ONNX. A dict holds `distil`'s options.

    Attributes:
        model_: the `Calculator`.
        types_: each column's type, by name.
    """

    _names: list[str]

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
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Infer the columns' types, and fit the model. `y` is ignored."""
        table = self._validate(X, reset=True)
        encoder = self._infer_encoder(table)
        rows = _parse(encoder, table.cells)
        options = {name: getattr(self, name) for name in _FIT_ARGUMENTS} | dict(self.options or {})
        model = fit_table_model(encoder, [rows], **options)
        if self.distil:
            model = self._distilled(model, rows)
        self.model_ = model.calculator
        self.types_ = {column.name: column.kind for column in encoder.columns}
        self._encoder = model.encoder
        self._indicated = np.flatnonzero(rows.gaps.any(0)) if self.add_indicator else np.arange(0)
        return self

    def transform(self, X: Any) -> Any:
        """`X` with its gaps filled."""
        model, table, rows = self._prepare(X)
        fills = model.fill(rows)
        _warn_of_skip_patterns(model, rows, fills)
        filled = self._with_values(table, fills)
        if len(self._indicated):
            filled = frames.append_columns(
                filled, self._indicator_names(self._names), rows.gaps[:, self._indicated]
            )
        output_config = getattr(self, "_sklearn_output_config", {})
        return frames.to_library(filled, output_config.get("transform", get_config()["transform_output"]))

    def repair(self, X: Any, false_alarms: float | None = None) -> Repair:
        """`.values`, `.flags` and `.scores`, each a table like `X`. See `Calculator.repair`."""
        model, table, rows = self._prepare(X)
        values, flags, scores = repair_rows(model, rows, false_alarms)
        _warn_of_skip_patterns(model, rows, values)
        return Repair(
            self._with_values(table, values), self._as_table(table, flags), self._as_table(table, scores)
        )

    def interval(self, X: Any, level: float = 0.9) -> tuple[Any, Any]:
        """Two tables like `X`, between which a gap's value lies with probability `level`."""
        model, table, rows = self._prepare(X)
        low, high = model.interval(rows, level)
        return self._with_values(table, low), self._with_values(table, high)

    def sample(self, X: Any, draws: int, seed: int | None = None) -> list[Any]:
        """Multiple imputations: tables like `X`, each with its gaps drawn anew."""
        model, table, rows = self._prepare(X)
        generator = torch.Generator()
        if seed is None:
            generator.seed()
        else:
            generator.manual_seed(seed)
        imputations = model.sample(rows, draws, generator.initial_seed() ^ 1, generator)
        return [self._with_values(table, values) for values in imputations]

    def summary(self) -> str:
        """What was fitted, each column's type, and its expected error as a share of its mean's."""
        check_is_fitted(self)
        encoder = self._encoder
        notes = self.model_.notes
        lines = [notes["choice"], *notes.get("findings", ())]
        if encoder.keys is not None:
            lines.append(describe_panel(encoder.keys, [column.name for column in encoder.columns]))
        errors = TableModel(self.model_, encoder).relative_errors()
        key_columns = [encoder.fields[j].column for j in encoder.key_fields]
        for column in encoder.columns:
            if not column.width:
                remark = "left as it is"
            elif column.name in errors:
                remark = f"error {errors[column.name]:.0%} of the mean's"
            else:
                remark = "orders the rows" if column in key_columns else "constant"
            lines.append(f"{column.name}: {column.kind}, {remark}")
        return "\n".join(lines)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives."""
        check_is_fitted(self)
        # scikit-learn knows repeated names only with their numbers.
        has_repeats = len(set(self._names)) < len(self._names)
        names = self._names if has_repeats else super().get_feature_names_out(input_features)
        return np.array([*names, *self._indicator_names(names)], object)

    def _infer_encoder(self, table: SplitTable) -> TableEncoder:
        markers = self.missing_values if np.ndim(self.missing_values) else [self.missing_values]
        read_options = ReadOptions(
            missing=[marker for marker in markers if not pd.isna(marker)],
            types=dict(self.types or {}),
            group=self.group,
            time=self.time,
        )
        encoder = infer_schema(
            frames.count_values(table), read_options, in_file=False, spot_ids=frames.is_frame(table.native)
        )
        for remark in encoder.remarks:
            warnings.warn(remark, DataWarning, stacklevel=3)
        return encoder

    def _distilled(self, model: TableModel, rows: Values) -> TableModel:
        # Lightning is an extra, and is slow to import.
        from conveyor.tuning import distil

        options = {"seed": self.seed, **(self.distil if isinstance(self.distil, Mapping) else {})}
        return model.with_student(distil(model.calculator, model.to_tensor(rows.values), **options))

    def _indicator_names(self, names: Any) -> list[str]:
        return [f"missingindicator_{names[self._encoder.fields[j].position]}" for j in self._indicated]

    def _with_values(self, table: SplitTable, values: np.ndarray) -> Any:
        """A copy of a table with new values (rows, fields), of which NaN changes nothing."""
        return table.with_values(values, self._encoder)

    def _as_table(self, table: SplitTable, by_field: np.ndarray) -> Any:
        """An array (rows, fields) as a table like this one, with zeros in unmodelled columns."""
        by_column = np.zeros((len(by_field), self.n_features_in_), by_field.dtype)
        by_column[:, [field.position for field in self._encoder.fields]] = by_field
        return frames.wrap_like(table.native, by_column)

    def _prepare(self, X: Any) -> tuple[TableModel, SplitTable, Values]:
        """The fitted model, `X` as a frame or an array, and its parsed rows."""
        if not hasattr(self, "model_"):
            check_is_fitted(self)
        table = self._validate(X, reset=False)
        return TableModel(self.model_, self._encoder), table, _parse(self._encoder, table.cells)

    def _validate(self, X: Any, reset: bool) -> SplitTable:
        """`X` as a frame or an array. An imputer that was fitted on an array gives arrays.

        Args:
            reset: remember the table's columns, as `fit` does, instead of checking them.
        """
        if reset:
            self._fitted_on_frame = frames.is_frame(X)
        stays_frame = frames.is_frame(X) and self._fitted_on_frame
        table = X if stays_frame else _as_array(X)
        if table.shape[1] == 0 or (reset and table.shape[0] == 0):
            raise DataError(f"The table has the shape {table.shape}. Give at least one row and column.")
        names = frames.column_names(table)
        # scikit-learn's check takes longer than a row's fill, and has nothing to say of the same names.
        if reset or not stays_frame or names != self._names:
            named = _with_distinct_names(X) if frames.is_frame(X) else table
            validate_data(self, named, reset=reset, skip_check_array=True)
        if reset:
            self._names = names
        elif stays_frame and names != self._names:
            # scikit-learn checks only names that are all strings.
            raise DataError(f"The columns must be those of the fit, in their order: {listed(self._names)}.")
        split_table = SplitTable(table)
        split_table.refuse_infinity(names)
        return split_table


def _as_array(X: Any) -> np.ndarray:
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        # Otherwise NaN would become the text "nan".
        X = np.array(X, object)
    if np.ma.is_masked(X):
        dtype = np.result_type(X, np.float32) if X.dtype.kind in "biuf" else object
        X = X.astype(dtype).filled(np.nan)
    return check_array(X, dtype=None, ensure_all_finite=False, estimator="ConveyorImputer")


def _with_distinct_names(frame: Any) -> Any:
    """A frame whose names scikit-learn accepts. It may have lost its rows."""
    if isinstance(frame, pd.DataFrame) and not frame.columns.is_unique:
        return frame.iloc[:0].set_axis(distinct_names(frames.column_names(frame)), axis=1)
    return frame


def _warn_of_skip_patterns(model: TableModel, rows: Values, values: np.ndarray) -> None:
    """Warn of the blanks that seem deliberate.

    They are filled too, since a pipeline's next step takes no gaps.
    """
    if not model.skip_patterns:
        return
    _, is_deliberate = apply_skip_patterns(model.skip_patterns, rows, values)
    # A field's first pattern has the strongest evidence.
    reasons = {pattern.field: pattern.reason for pattern in reversed(model.skip_patterns)}
    for j, reason in reasons.items():
        if is_deliberate[:, j].any():
            warnings.warn(
                f"The blanks of {quoted(model.encoder.fields[j].column.name)} were filled, "
                f"but may be deliberate: {reason}. "
                "To keep them, give it the type text in `types`, or restore them afterwards.",
                SkipPatternWarning,
                stacklevel=4,
            )


def _parse(encoder: TableEncoder, cells: list[Cells]) -> Values:
    """The parsed rows, with a warning for the gaps that will stay and for the cells that cannot be read."""
    rows = encoder.read(cells)
    for column, column_cells in zip(encoder.columns, cells, strict=True):
        is_guessed_id = column.kind == "id" and column.reason != "as asked"
        if is_guessed_id and isinstance(column_cells, np.ndarray) and np.isnan(column_cells).any():
            warnings.warn(
                f"{quoted(column.name)} is taken for an id, so its gaps stay. "
                "To have them filled, give it the type integer in `types`.",
                DataWarning,
                stacklevel=4,
            )
    n_unreadable = np.count_nonzero(rows.unreadable)
    if n_unreadable:
        row, complaint = next(encoder.complaints(cells, rows))
        subject = "1 cell is" if n_unreadable == 1 else f"{n_unreadable} cells are"
        message = f"{subject} kept but not used. In row {row} (from 0), {complaint}."
        warnings.warn(message, UnreadableCellWarning, stacklevel=4)
    return rows
