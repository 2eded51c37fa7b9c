"""`ConveyorImputer`, the scikit-learn transformer for arrays and data frames."""

import copy
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from conveyor import former
from conveyor.exceptions import DataWarning, OptionWarning
from conveyor.fitting.base.options import Effort, Method
from conveyor.inference.workers import checked_device
from conveyor.model.calculator import Calculator
from conveyor.model.layer import FeatureLayer
from conveyor.model.operations import as_rows
from conveyor.runtime.forking import fork_safe
from conveyor.storage import reporting_damage
from conveyor.tables.frames import frames
from conveyor.tables.frames.layout import Layout, split_for_fit
from conveyor.tables.frames.split import SplitTable
from conveyor.tables.imputation.cautions import warn_of_rows, warn_of_skip_patterns
from conveyor.tables.imputation.fitting import fit_table_model
from conveyor.tables.imputation.messages import summarise
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.parsing import parse
from conveyor.tables.review.frames import TableRepair, repair_table
from conveyor.tables.schema.cycles import with_cycles
from conveyor.tables.schema.encoder import TableEncoder
from conveyor.tables.schema.inference import infer_schema
from conveyor.tables.schema.read_options import ReadOptions
from conveyor.tables.schema.values import Values
from conveyor.tables.serving.records import RecordFiller
from conveyor.tables.serving.saving import SavedImputer
from conveyor.tables.serving.single_row import RowFiller

_FIT_ARGUMENTS = ("method", "factors", "scale", "bounds", "shrinkage", "robust", "seed", "effort", "device")
_CACHES = ("_record_filler", "_cached_row_filler", "_cached_model")


class ConveyorImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills and repairs NumPy arrays and pandas, polars and Arrow tables of mixed types.

    A frame comes back as a frame of its kind, with its index, dtypes and known values. Ids and free
    text pass through.

    Args:
        method, factors, scale, bounds, shrinkage, robust, seed, effort: as for `conveyor.fit`.
            `scale` and each side of `bounds` may also be a dict by column name.
        types: column name or position to "number", "integer", "boolean", "category", "ordered",
            "date", "angle", "id", "text", or a list of ordered levels. The others are inferred.
        missing_values: a value, or a list of them, that marks a gap beside NaN, None, NA and NaT.
            A dict gives them by column.
        add_indicator: append a column that marks the gaps of each column that had some in the fit.
        device: where to fit and fill.
        options: further keyword options for `conveyor.fit`.
        group, time: the column that names each row's group, or a list of such columns, and that of its
            time. Either may name a frame's index. A fill then also uses the group's other rows in the table
            that is being filled, the later ones too.
        distil: keep a student of Carleman layers, for GPUs and ONNX. A dict holds `distil`'s options.
        rules: those that the rows keep, such as "admitted <= discharged" or "total = a + b".
        find_rules: whether the fit looks for further rules.
        ignore: columns that neither predict nor change, such as the target of a later model.
        past_only: fill each row without the later ones.
        max_gap: the most rows of an outage that is filled. A longer one stays blank.

    Attributes:
        model_: the `Calculator`.
        types_: each column's type, by name.
        rules_: the rules that were given and found, as `rules` takes them.

    Example:
        >>> filled = conveyor.ConveyorImputer(effort="fast").fit_transform(trees)
        >>> int(trees.isna().sum().sum()), int(filled.isna().sum().sum())
        (163, 0)
    """

    model_: Calculator
    _layout: Layout
    _record_filler: RecordFiller | None = None
    _cached_row_filler: RowFiller | None = None
    _cached_model: TableModel | None = None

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
        group: str | int | Sequence[str | int] | None = None,
        time: str | int | None = None,
        distil: bool | Mapping[str, Any] = False,
        rules: Sequence[str] | None = None,
        find_rules: bool = True,
        ignore: Sequence[str | int] | None = None,
        past_only: bool = False,
        max_gap: int | None = None,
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
        self.rules = rules
        self.find_rules = find_rules
        self.ignore = ignore
        self.past_only = past_only
        self.max_gap = max_gap

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the later arguments, and has its layout in pieces.
        state = vars(ConveyorImputer()) | former.renamed("ConveyorImputer", state)
        if "_encoder" in state:
            encoder, names, is_frame = map(state.pop, ("_encoder", "_names", "_fitted_on_frame"))
            has_string_labels = "feature_names_in_" in state
            state["_layout"] = Layout.of_former_pickle(encoder, names, is_frame, has_string_labels)
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set arguments. A new `device` moves a fitted imputer's work there, with a copy of its model."""
        if "device" in params and hasattr(self, "model_"):
            device = checked_device(params["device"])
            if device != self.model_.device:
                self.model_ = copy.deepcopy(self.model_).to(device)
        return super().set_params(**params)

    @fork_safe
    def fit(self, X: Any, y: Any = None) -> Self:
        """Infer the columns' types, and fit the model. If that fails, the imputer stays as it was."""
        fitted = self._shallow_copy()
        keys = [*_as_list(self.group), *_as_list(self.time)]
        table = split_for_fit(X, partial(validate_data, fitted, skip_check_array=True), keys)
        encoder = self._infer_encoder(table)
        rows = parse(encoder, table.cells, table.names)
        encoder = with_cycles(encoder, [rows.values], len(rows.values))
        options = {name: getattr(self, name) for name in _FIT_ARGUMENTS} | dict(self.options or {})
        model = fit_table_model(
            encoder, [rows], rules=_as_list(self.rules), find_rules=self.find_rules, **options
        )
        if self.distil:
            model = self._distilled(model, rows)
        indicated = np.flatnonzero(rows.gaps.any(0)).tolist() if self.add_indicator else []
        fitted._take_model(model.calculator, Layout.of(table, model.encoder), indicated)
        self.__dict__ = fitted.__dict__
        return self

    @fork_safe
    def transform(self, X: Any) -> Any:
        """`X` with its gaps filled."""
        model, table, rows = self._prepare(X)
        is_single_row = len(rows.values) == 1 and model is self._cached_model
        fills = self._row_filler().fill_table(rows) if is_single_row else model.fill(rows)
        warn_of_rows(model, rows, fills)
        warn_of_skip_patterns(model, rows, fills)
        filled = table.with_values(fills, model.encoder)
        if len(self._indicated):
            labels = self._layout.indicator_labels(self._indicated)
            filled = frames.append_columns(filled, labels, rows.gaps[:, self._indicated])
        library = self._chosen_output() or get_config()["transform_output"]
        return (
            filled
            if library == "default"
            else frames.to_library(filled, library, self._names_out(table), X)
        )

    @fork_safe
    def fill_record(self, record: Mapping[Any, Any]) -> dict[Any, Any]:
        """One row as a dict of plain values, filled as by `transform`. An absent key or None is a gap."""
        row_filler = self._row_filler()
        filler = self._record_filler
        if filler is None or filler.row_filler is not row_filler:
            labels = self._layout.indicator_labels(self._indicated)
            indicators = dict(zip(self._indicated, labels, strict=True))
            filler = self._record_filler = RecordFiller(row_filler, self._layout.record_keys, indicators)
        return filler(record)

    @fork_safe
    def repair(self, X: Any, false_alarms: float | None = None) -> TableRepair:
        """Fill the gaps, mend misspelt words, and replace the cells that are very probably wrong.

        It gives `.values`, `.flags`, `.scores` and `.reasons`, each a table like `X`. For `false_alarms`,
        see `Calculator.repair`.
        """
        model, table, rows = self._prepare(X)
        repair, values = repair_table(model, table, rows, false_alarms)
        warn_of_rows(model, rows, only_shifts=True)
        warn_of_skip_patterns(model, rows, values)
        return repair

    @fork_safe
    def interval(self, X: Any, level: float = 0.9) -> tuple[Any, Any]:
        """Two tables like `X`, between which a gap's value lies with probability `level`."""
        model, table, rows = self._prepare(X)
        low, high = model.interval(rows, level)
        warn_of_rows(model, rows)
        return table.with_values(low, model.encoder), table.with_values(high, model.encoder)

    @fork_safe
    def sample(self, X: Any, draws: int, seed: int | None = None) -> list[Any]:
        """Multiple imputations: tables like `X`, each with its gaps drawn anew."""
        model, table, rows = self._prepare(X)
        generator = torch.Generator()
        if seed is None:
            generator.seed()
        else:
            generator.manual_seed(seed)
        imputations = model.sample(rows, draws, generator.initial_seed() ^ 1, generator)
        warn_of_rows(model, rows, next(iter(imputations), None))
        return [table.with_values(values, model.encoder) for values in imputations]

    @property
    def rules_(self) -> list[str]:
        return self._table_model().rule_texts

    def summary(self) -> str:
        """What was fitted, each column's type, and its expected error as a share of its mean's."""
        return summarise(self._table_model())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted imputer as a model file, which `conveyor.load` and the command open too."""
        check_is_fitted(self)
        arguments = self.get_params(deep=False) | {"device": "cpu"}
        SavedImputer(self.model_, self._layout, arguments, self._indicated, self._chosen_output()).save(
            path
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The imputer of any model file, on the CPU. Nothing in the file is run as code."""
        model, layout, arguments, indicated, output = SavedImputer.load(path)
        with reporting_damage(path):
            imputer = cls(**arguments).set_output(transform=output)
        imputer._take_model(model, layout, indicated)
        imputer.n_features_in_ = len(layout.names)
        if layout.is_frame and all(isinstance(label, str) for label in layout.labels):
            imputer.feature_names_in_ = np.array(
                [column.name for column in layout.encoder.columns[: len(layout.names)]], object
            )
        return imputer

    def to_tensor(self, X: Any) -> Tensor:
        """The modelled columns of `X` as `model_` and `to_module()` take them: (rows, N), NaN for a gap."""
        model, _, rows = self._prepare(X)
        return model.to_tensor(rows.values)

    def to_frame(self, x: Tensor) -> pd.DataFrame:
        """A tensor (rows, N) as a pandas frame of the modelled columns. Its gaps stay gaps."""
        values = self._table_model().to_values(as_rows(self.model_, x))
        return self._layout.to_frame(values)

    def to_module(self) -> FeatureLayer:
        """A frozen copy of the model as a layer, which gives standardised features and the gaps' mask."""
        model = self._table_model()
        if model.is_panel:
            warnings.warn(
                "The layer sees single rows, and leaves out the other rows of their group and time, so its "
                "fills are worse than those of transform. For a network on windows, use "
                "conveyor.fit(windows, sequences=True).",
                OptionWarning,
                stacklevel=2,
            )
        return FeatureLayer(model.calculator)

    @torch.no_grad()
    def encode(self, X: Any) -> Any:
        """The rows' positions along the factors, as a table of the kind of `X`."""
        model, table, rows = self._prepare(X)
        positions = model.calculator.encode(model.to_tensor(rows.values)).cpu().numpy()
        return frames.wrap_like(table.native, positions, [f"factor_{k}" for k in range(positions.shape[1])])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that `transform` gives."""
        check_is_fitted(self)
        names = self._layout.names
        # scikit-learn knows repeated names only with their numbers.
        if len(set(names)) == len(names):
            names = super().get_feature_names_out(input_features)
        return np.array([*names, *self._layout.indicator_names(self._indicated, names)], object)

    def _with_model(self, calculator: Calculator) -> Self:
        """A new imputer for the same columns, around a model that was trained from this one's."""
        model = self._table_model().with_calculator(calculator)
        imputer = self._shallow_copy()
        imputer._take_model(
            calculator, self._layout.for_calculator(calculator, model.encoder), self._indicated
        )
        return imputer

    def _shallow_copy(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        if self._chosen_output():
            # `set_output` changes this dict in place.
            other._sklearn_output_config = {"transform": self._chosen_output()}
        return other

    def _take_model(self, calculator: Calculator, layout: Layout, indicated: list[int]) -> None:
        self.model_ = calculator
        self.types_ = {column.name: column.kind for column in layout.encoder.columns}
        self._layout = layout
        self._indicated = indicated
        self._cached_row_filler = None
        self._cached_model = TableModel(calculator, layout.encoder)

    def _infer_encoder(self, table: SplitTable) -> TableEncoder:
        read_options = ReadOptions(
            missing=_as_markers(self.missing_values),
            types=dict(self.types or {}),
            group=self.group,  # type: ignore[arg-type]
            time=self.time,
            ignore=_as_list(self.ignore),
            rules=_as_list(self.rules),
            find_rules=self.find_rules,
            past_only=self.past_only,
            max_gap=self.max_gap,
        )
        encoder = infer_schema(
            frames.count_values(table), read_options, in_file=False, spot_ids=frames.is_frame(table.native)
        )
        for remark in encoder.remarks:
            warnings.warn(remark, DataWarning, stacklevel=4)
        return encoder

    def _distilled(self, model: TableModel, rows: Values) -> TableModel:
        # Lightning is an extra, and is slow to import.
        from conveyor.tuning import distil

        options = {"seed": self.seed, **(self.distil if isinstance(self.distil, Mapping) else {})}
        return model.with_calculator(distil(model.calculator, model.to_tensor(rows.values), **options))

    def _names_out(self, table: SplitTable) -> Any:
        """The names of the columns that `transform` gives for this table."""
        names = self.get_feature_names_out()
        n_fitted = len(self._layout.names)
        own_names = table.names[: table.native.shape[1]]
        if own_names == self._layout.names or not frames.is_frame(table.native):
            return names
        name_out = dict(zip(self._layout.names, names, strict=False))
        return [*(name_out.get(name, name) for name in own_names), *names[n_fitted:]]

    def _chosen_output(self) -> str | None:
        return getattr(self, "_sklearn_output_config", {}).get("transform")

    def _table_model(self) -> TableModel:
        if not hasattr(self, "model_"):
            check_is_fitted(self)
        model = self._cached_model
        if model is None or model.calculator is not self.model_ or not model.is_current():
            model = self._cached_model = TableModel(self.model_, self._layout.encoder)
        return model

    def _row_filler(self) -> RowFiller:
        filler = self._cached_row_filler
        if filler is None or filler.model.calculator is not self.model_ or not filler.stamp.is_current():
            filler = self._cached_row_filler = RowFiller(self._table_model())
        return filler

    def _prepare(self, X: Any) -> tuple[TableModel, SplitTable, Values]:
        """The fitted model for `X`, the columns of `X`, and its parsed rows."""
        model = self._table_model()
        table, encoder = self._layout.split(
            X, partial(validate_data, self, reset=False, skip_check_array=True)
        )
        if encoder is not model.encoder:
            model = model.with_encoder(encoder)
        return model, table, parse(encoder, table.cells, table.names)


# scikit-learn wraps this method to name its result's columns by position, which another order spoils.
ConveyorImputer.transform = ConveyorImputer.transform.__wrapped__  # type: ignore[attr-defined,method-assign]


def _as_markers(missing_values: Any) -> Any:
    """The option as `ReadOptions.missing` takes it. NaN is a gap anyway."""
    if isinstance(missing_values, Mapping):
        return {column: _as_markers(markers) for column, markers in missing_values.items()}
    markers = missing_values if np.ndim(missing_values) else [missing_values]
    return [
        marker.item() if isinstance(marker, np.number) else marker
        for marker in markers
        if not pd.isna(marker)
    ]


def _as_list(option: Any) -> list[Any]:
    """An option that may be None, one item or several."""
    if option is None:
        return []
    return list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]
