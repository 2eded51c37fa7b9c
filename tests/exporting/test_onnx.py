"""An imputer's ONNX graph, in ONNX Runtime."""

import json
import warnings

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from clinic import visits
from seeds import numpy_generator
from support import ORCHARD, QUICKLY, measurements
from tables_of_all_types import all_types, imputer_of_all_types

import conveyor
from conveyor import ConveyorImputer
from conveyor.exceptions import DataError, OptionError, OptionWarning, PerformanceWarning

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def as_input(column, is_text):
    if is_text:
        return column.astype(object).fillna("").to_numpy(object)
    if column.dtype.kind == "M":
        column = (column - pd.Timestamp(0, tz=column.dt.tz)) / pd.Timedelta(days=1)
    return column.astype("Float64").to_numpy(float, na_value=np.nan)


def check_graph(path, frame, expected):
    session = onnxruntime.InferenceSession(path)
    is_text = {entry.name: entry.type == "tensor(string)" for entry in session.get_inputs()}
    assert list(is_text) == list(frame.columns)
    outputs = session.run(None, {name: as_input(frame[name], is_text[name]) for name in frame})
    names = [entry.name.removesuffix("_filled") for entry in session.get_outputs()]
    assert names == list(expected.columns)
    for name, output in zip(names, outputs, strict=True):
        cells = as_input(expected[name], is_text.get(name))
        if is_text.get(name):
            assert output.tolist() == cells.tolist(), name
        else:
            np.testing.assert_allclose(output, cells, rtol=1e-9, atol=1e-3 * cells.std(), err_msg=name)
    return session.get_modelmeta().custom_metadata_map


def test_every_type_agrees_with_transform(tmp_path):
    imputer = imputer_of_all_types()
    conveyor.export(imputer, tmp_path / "m.onnx")
    frame = all_types(60, seed=1)
    frame.loc[3, "port"] = "Lima"
    metadata = check_graph(tmp_path / "m.onnx", frame, imputer.transform(frame))
    assert json.loads(metadata["conveyor.omitted"]) == []
    assert json.loads(metadata["conveyor.columns"])[4]["levels"] == ["no", "yes"]


def test_markers_indicators_and_awkward_names(tmp_path):
    frame = measurements().fillna(-9).set_axis(["filled", "x", "val_0"], axis=1)
    frame = frame.assign(site=["n/a", "east", "west"] * 20, patient_id=np.arange(60.0))
    imputer = ConveyorImputer("linear", factors=1, missing_values=[-9, "n/a"], add_indicator=True).fit(
        frame
    )
    conveyor.export(imputer, tmp_path / "m.onnx")
    check_graph(tmp_path / "m.onnx", frame, imputer.transform(frame))


def test_the_command_exports_columns_and_a_models_levels_are_its_words(command):
    frame = pd.read_csv(ORCHARD).drop(columns="planted")
    frame.to_csv("in.csv", index=False)
    command("fit", "in.csv", "-o", "m.safetensors", *QUICKLY)
    command("export", "m.safetensors", "-o", "columns.onnx", "--columns")
    check_graph("columns.onnx", frame, ConveyorImputer.load("m.safetensors").transform(frame))
    command("export", "m.safetensors", "-o", "x.onnx")
    inputs = onnxruntime.InferenceSession("x.onnx").get_modelmeta().custom_metadata_map["conveyor.inputs"]
    assert ["no", "yes"] in [entry.get("levels") for entry in json.loads(inputs)]


def first_warning(imputer, path):
    with pytest.raises(UserWarning) as caught, warnings.catch_warnings(action="error"):
        conveyor.export(imputer, path)
    assert not path.exists()
    return caught.value


def test_what_the_graph_leaves_out_is_named_first(tmp_path):
    frame = visits(15, seed=0).assign(price=lambda own: own.assay.map("${:.2f}".format))
    imputer = ConveyorImputer("linear", factors=1, group="patient", time="day").fit(frame)
    warning = first_warning(imputer, tmp_path / "m.onnx")
    assert isinstance(warning, OptionWarning)
    assert "groups or times" in str(warning)
    assert "no text in 'price'" in str(warning)


def test_an_export_of_minutes_says_so_first(tmp_path):
    wide = numpy_generator(0).normal(size=(200, 40))
    imputer = ConveyorImputer("soft", factors=4, effort="fast").fit(wide)
    warning = first_warning(imputer, tmp_path / "m.onnx")
    assert isinstance(warning, PerformanceWarning)
    assert "minutes" in str(warning)
    assert "conveyor.distil" in str(warning)


def test_what_cannot_be_exported_is_refused(tmp_path):
    imputer = ConveyorImputer("linear", factors=1).fit(
        measurements().set_axis(["a", "a_filled", "c"], axis=1)
    )
    with pytest.raises(DataError, match="Rename"):
        conveyor.export(imputer, tmp_path / "m.onnx")
    with pytest.raises(OptionError, match="model_"):
        conveyor.export(imputer, tmp_path / "m.pt2")
