import warnings
from pathlib import Path

import onnxruntime
import pytest
import torch
from support import curve, fitted, punch, same

import conveyor

pytestmark = pytest.mark.slow

X = punch(curve(40, seed=3))
SCALE = curve(40).std(0)
KINDS = ("quasilinear", "soc", "auto")


@pytest.mark.parametrize("method", KINDS)
def test_pt2_takes_any_number_of_rows(method, tmp_path):
    model = fitted(method)
    conveyor.export(model, tmp_path / "m.pt2")
    program = torch.export.load(tmp_path / "m.pt2").module()
    for rows in (1, 5, 40):
        same(program(X[:rows]), model(X[:rows]), 1e-9)


@pytest.mark.parametrize(
    ("method", "dtype"), [("quasilinear", torch.float64), ("soc", torch.float64), ("soft", torch.float32)]
)
def test_onnx_runtime_gives_the_same_fills(method, dtype, tmp_path):
    model = fitted(method).to(dtype)
    conveyor.export(model, tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    for x in (X[:1].to(dtype), X.to(dtype)):
        (filled,) = session.run(None, {"x": x.numpy()})
        same(torch.from_numpy(filled) / SCALE, model(x) / SCALE, 1e-6 if dtype == torch.float64 else 1e-3)


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"\.pt2 or \.onnx"):
        conveyor.export(fitted("linear"), tmp_path / "m.bin")


def test_a_slow_export_names_the_remedy(tmp_path):
    with pytest.raises(UserWarning, match=r"conveyor\.distil"), warnings.catch_warnings(action="error"):
        conveyor.export(fitted("soft"), tmp_path / "m.onnx")


def test_an_onnx_file_holds_no_path_of_this_machine(tmp_path):
    conveyor.export(fitted("linear"), tmp_path / "m.onnx")
    contents = (tmp_path / "m.onnx").read_bytes()
    assert b".py" not in contents
    assert str(Path(conveyor.__file__).parent).encode() not in contents
