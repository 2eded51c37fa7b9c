"""Frames of polars, Arrow and other libraries as narwhals frames, and back."""

from typing import Any

import narwhals.stable.v2 as nw


def is_record_batch(table: Any) -> bool:
    pyarrow = nw.dependencies.get_pyarrow()
    return pyarrow is not None and isinstance(table, pyarrow.RecordBatch)


def wrap(table: Any) -> nw.DataFrame[Any]:
    if is_record_batch(table):
        table = nw.dependencies.get_pyarrow().Table.from_batches([table])
    return nw.from_native(table, eager_only=True)


def unwrap(frame: nw.DataFrame[Any], like: Any) -> Any:
    """A frame as a table of the kind of `like`. Arrow columns keep the metadata that they had there."""
    table = frame.to_native()
    if not frame.implementation.is_pyarrow():
        return table
    pyarrow = nw.dependencies.get_pyarrow()
    originals = {field.name: field for field in like.schema}
    fields = [
        originals[field.name].with_type(field.type) if field.name in originals else field
        for field in table.schema
    ]
    schema = pyarrow.schema(fields, table.schema.metadata)
    if is_record_batch(like):
        return pyarrow.RecordBatch.from_arrays(
            [column.combine_chunks() for column in table.columns], schema=schema
        )
    return pyarrow.Table.from_arrays(table.columns, schema=schema)
