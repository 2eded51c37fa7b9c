"""Which parts of a model are float32, and what keeps float64."""

import pandas as pd
import pytest
import torch
from seeds import numpy_generator
from support import curve, measurements, punch, quick_fit, same

import conveyor
from conveyor import ConveyorImputer


def dtypes(module):
    return {tensor.dtype for tensor in module.state_dict().values() if tensor.is_floating_point()}


def an_hour_of_a_run():
    rng = numpy_generator(0)
    seconds = rng.uniform(0, 3600, 300).round()
    metres = (3.3 * seconds + rng.normal(0, 3, 300)).round(1)
    times = pd.Timestamp("2024-05-01") + pd.to_timedelta(seconds, "s")
    truth = pd.DataFrame({"metres": metres, "at": times, "noise": rng.normal(size=300).round(2)})
    return truth, truth.assign(at=truth["at"].mask(truth.index % 10 == 0))


def rmse_in_seconds(filled, truth):
    return (filled["at"] - truth["at"])[::10].dt.total_seconds().pow(2).mean() ** 0.5


def test_a_frames_neurons_are_float32_and_a_tensors_have_its_dtype(tmp_path):
    model = ConveyorImputer(effort="fast").fit(measurements()).model_
    conveyor.save(model, tmp_path / "m")
    for each in (model, conveyor.load(tmp_path / "m")):
        assert dtypes(each.blend) == {torch.float32}
        assert dtypes(each.columns) == {torch.float64}
    assert dtypes(model.double()) == {torch.float64}
    assert dtypes(model.float()) == {torch.float32}
    for dtype in (torch.float32, torch.float64):
        assert dtypes(quick_fit(punch(curve(100)).to(dtype) + 1e5, "auto")) == {dtype}


def test_times_keep_their_precision_in_a_float32_model():
    truth, gappy = an_hour_of_a_run()
    imputer = ConveyorImputer().fit(gappy)
    imputer.model_.float()
    assert dtypes(imputer.model_.blend) == {torch.float32}
    assert rmse_in_seconds(imputer.transform(gappy), truth) < 2


def test_times_keep_their_precision_in_the_command(command):
    truth, gappy = an_hour_of_a_run()
    gappy.to_csv("in.csv", index=False)
    command("fill", "in.csv", "-o", "out.csv", "--dtype", "float32", "--independent")
    assert rmse_in_seconds(pd.read_csv("out.csv", parse_dates=["at"]), truth) < 2


@pytest.mark.parametrize("grad", [False, True])
def test_float32_neurons_fill_as_their_float64_copies_do(grad):
    frame = pd.DataFrame(punch(curve(300)).numpy())
    model = ConveyorImputer("soft", effort="fast").fit(frame).model_
    x = torch.tensor(frame.to_numpy())
    with torch.set_grad_enabled(grad):
        narrow = model(x)
        same(narrow / model.deviation, model.double()(x) / model.deviation, 1e-3)
    assert narrow.dtype == torch.float64


def test_a_model_with_a_neuron_of_another_dtype_fills_and_is_saved(tmp_path):
    x = torch.tensor(measurements().to_numpy())
    model = ConveyorImputer("soft", effort="fast").fit(x.numpy()).model_
    model.neurons[0].double()
    conveyor.save(model, tmp_path / "m")
    with torch.no_grad():
        same(conveyor.load(tmp_path / "m")(x), model(x), 1e-5)
