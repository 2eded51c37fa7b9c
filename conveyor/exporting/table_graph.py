"""An ONNX graph that takes and gives a table's own columns, built around that of a `TableModule`."""

from itertools import count
from numbers import Real
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from conveyor.exceptions import DataError
from conveyor.model.column import Column
from conveyor.model.types import Date
from conveyor.tables.cells.base import as_text, quoted
from conveyor.tables.frames.layout import Layout
from conveyor.tables.schema.encoder import Field
from conveyor.tables.schema.formats.gaps import GapMarkers
from conveyor.tables.schema.formats.levels import LevelFormat

_PREFIX = "conveyor/"
_ML_DOMAIN = "ai.onnx.ml"
_ML_VERSION = 3
# What a cell of text is read as, if it is no level.
_GAP_CODE = -1
_UNSEEN_CODE = -2


def describe_columns(layout: Layout) -> list[dict[str, Any]]:
    """Each of the table's columns as an input: its name, its type, and what its cells are."""
    fields = {field.position: field for field in layout.encoder.fields}
    descriptions = []
    for position, column in enumerate(layout.encoder.columns):
        is_text = (
            _is_text(fields[position]) if position in fields else position not in layout.numeric_positions
        )
        description: dict[str, Any] = {
            "name": column.name,
            "type": column.kind,
            "dtype": "string" if is_text else "double",
        }
        if position in fields and isinstance(level_format := fields[position].cell_format, LevelFormat):
            description["levels"] = [*map(as_text if is_text else float, level_format.cells)]
        descriptions.append(description | {"rule": _rule(column, is_text)})
    return descriptions


def check_names(layout: Layout) -> None:
    names = {column.name for column in layout.encoder.columns}
    for name in sorted(names):
        if not name or f"{name}_filled" in names:
            raise DataError(
                f"The column {quoted(name)} needs an input of its name, and an output that ends in "
                "_filled. Rename it, and fit again."
            )


def with_columns(core: onnx.ModelProto, layout: Layout, indicators: dict[int, str]) -> onnx.ModelProto:
    """The model of a `TableModule`, with an input NAME and an output NAME_filled for each column.

    Args:
        indicators: the name of each field's indicator, for those that have one.
    """
    model = onnx.compose.add_prefix(core, _PREFIX)
    graph = model.graph
    encoder = layout.encoder
    builder = _Builder(encoder.gaps)
    read = [builder.read(field) for field in encoder.fields]
    as_matrices = [builder.node("Unsqueeze", values, builder.constant([1])) for values, _ in read]
    builder.node("Concat", *as_matrices, axis=1, output=graph.input[0].name)
    builder.nodes += graph.node

    for j, (field, (_, is_gap)) in enumerate(zip(encoder.fields, read, strict=True)):
        fills = builder.node("Gather", graph.output[0].name, builder.constant(j), axis=1)
        name = field.column.name
        builder.node("Where", is_gap, builder.write(field, fills), name, output=f"{name}_filled")
    for column in encoder.columns:
        if not column.width:
            builder.node("Identity", column.name, output=f"{column.name}_filled")
    for j, name in indicators.items():
        builder.node("Identity", read[j][1], output=name)

    types = {
        column["name"]: TensorProto.STRING if column["dtype"] == "string" else TensorProto.DOUBLE
        for column in describe_columns(layout)
    }
    inputs = [_column_info(name, kind) for name, kind in types.items()]
    outputs = [_column_info(f"{name}_filled", kind) for name, kind in types.items()]
    outputs += [_column_info(name, TensorProto.BOOL) for name in indicators.values()]
    constants = [*graph.initializer, *builder.constants]
    graph.CopyFrom(helper.make_graph(builder.nodes, "conveyor", inputs, outputs, constants))
    model.opset_import.append(helper.make_opsetid(_ML_DOMAIN, _ML_VERSION))
    return model


class _Builder:
    """Collects the nodes that read and write cells. Each method gives the names of tensors (rows,)."""

    def __init__(self, gaps: GapMarkers) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []
        self._gaps = gaps
        self._names = (f"{_PREFIX}table/{number}" for number in count())

    def constant(self, value: Any) -> str:
        name = next(self._names)
        self.constants.append(numpy_helper.from_array(np.array(value), name))
        return name

    def node(self, operator: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        output = output or next(self._names)
        self.nodes.append(helper.make_node(operator, inputs, [output], **attributes))
        return output

    def read(self, field: Field) -> tuple[str, str]:
        """A column's values, which are NaN for a gap and for an unseen level, and the mask of its gaps."""
        if _is_text(field):
            return self._read_text(field)
        cells = field.column.name
        is_gap = self.node("IsNaN", cells)
        for sentinel in sorted(set(self._gaps.of(field.column.name).sentinels)):
            is_gap = self.node("Or", is_gap, self.node("Equal", cells, self.constant(sentinel)))
        if not isinstance(field.cell_format, LevelFormat):
            return self.node("Where", is_gap, self.constant(np.nan), cells), is_gap
        values = self.constant(np.nan)
        for index, level in enumerate(field.cell_format.cells):
            is_level = self.node("Equal", cells, self.constant(float(level)))
            values = self.node("Where", is_level, self.constant(float(index)), values)
        return values, is_gap

    def _read_text(self, field: Field) -> tuple[str, str]:
        level_format = field.cell_format
        assert isinstance(level_format, LevelFormat)
        spellings = level_format.folded | {
            as_text(level): index for level, index in level_format.exact.items()
        }
        markers = self._gaps.of(field.column.name).markers
        spellings |= {marker: _GAP_CODE for marker in markers if isinstance(marker, str)}
        spellings |= {as_text(cell): index for index, cell in enumerate(level_format.cells)} | {
            "": _GAP_CODE
        }
        codes = self.node(
            "LabelEncoder",
            field.column.name,
            domain=_ML_DOMAIN,
            keys_strings=[*map(as_text, spellings)],
            values_int64s=[*spellings.values()],
            default_int64=_UNSEEN_CODE,
        )
        is_unknown = self.node("Less", codes, self.constant(0))
        values = self.node(
            "Where", is_unknown, self.constant(np.nan), self.node("Cast", codes, to=TensorProto.DOUBLE)
        )
        return values, self.node("Equal", codes, self.constant(_GAP_CODE))

    def write(self, field: Field, values: str) -> str:
        """The cells of some values."""
        if not isinstance(field.cell_format, LevelFormat):
            return values
        cells = field.cell_format.cells
        levels = np.array([*map(as_text, cells)], object) if _is_text(field) else np.array(cells, float)
        return self.node("Gather", self.constant(levels), self.node("Cast", values, to=TensorProto.INT64))


def _is_text(field: Field) -> bool:
    level_format = field.cell_format
    return isinstance(level_format, LevelFormat) and not all(
        isinstance(cell, Real) for cell in level_format.cells
    )


def _rule(column: Column, is_text: bool) -> str:
    if not column.width:
        return "Passed through."
    if isinstance(column.type, Date):
        return "Days since 1970-01-01, in UTC if it has a zone; for a duration, its days. NaN is a gap."
    return 'The level. "" is a gap.' if is_text else "The number, or 0 and 1 for booleans. NaN is a gap."


def _column_info(name: str, kind: int) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, kind, ["rows"])
