"""The typed schema and `notes` are two views of the same data."""

import copy
import json

import pytest
from support import ROOT, fitted

import conveyor
from conveyor.exceptions import ModelError
from conveyor.model.schema import TableSchema

SAVED_MODELS = sorted((ROOT / "tests" / "saved" / "0.2.0").glob("*.model"))


@pytest.mark.parametrize("path", SAVED_MODELS, ids=lambda path: path.stem)
def test_a_released_schema_is_read_and_written_back_unchanged(path):
    model = conveyor.load(path)
    notes = copy.deepcopy(model.notes)
    TableSchema.of(model).store_in(model)
    assert json.loads(json.dumps(model.notes)) == notes
    assert [column.name for column in TableSchema.of(model).columns] == [
        column["name"] for column in notes["table"]["columns"]
    ]


def test_a_model_of_a_tensor_has_a_column_of_numbers_for_each():
    schema = TableSchema.of(fitted("linear"))
    assert [(column.name, column.kind) for column in schema.columns] == [
        (f"column {j}", "number") for j in range(1, 6)
    ]
    assert schema.keys is None


def test_a_file_with_a_broken_schema_is_refused(tmp_path):
    model = conveyor.load(SAVED_MODELS[0])
    del model.notes["table"]["columns"][0]["kind"]
    conveyor.save(model, tmp_path / "model")
    with pytest.raises(ModelError, match="damaged"):
        conveyor.load(tmp_path / "model")
