"""From a frame to a network and back."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch
from clinic import visits
from support import OneDevice, fitted_on_mixed, mixed, punch_mixed, same
from tables_of_all_types import all_types, imputer_of_all_types
from torch import nn
from torch.optim import swa_utils

import conveyor
from conveyor import ConveyorImputer

FRAME = all_types(60, seed=1)
MODELLED = FRAME.drop(columns="order_id")


@pytest.fixture
def imputer():
    return imputer_of_all_types()


def test_a_frame_goes_to_a_tensor_and_back_with_its_gaps_and_dtypes(imputer):
    x = imputer.to_tensor(FRAME)
    pd.testing.assert_frame_equal(imputer.to_frame(x), MODELLED)


def test_the_models_fills_come_back_as_those_of_transform(imputer, no_gradients):
    filled = imputer.to_frame(imputer.model_(imputer.to_tensor(FRAME)))
    pd.testing.assert_frame_equal(filled, imputer.transform(FRAME)[MODELLED.columns])


def test_the_layer_gives_standardised_fills_and_the_mask(imputer):
    frame = all_types(300)
    layer = imputer.to_module()
    features = layer(imputer.to_tensor(frame))
    assert features.dtype == torch.float32
    assert features.shape[1] == layer.out_features
    values, mask = features.split([layer.in_features, MODELLED.shape[1]], 1)
    assert (mask.numpy() == frame[MODELLED.columns].isna()).all(axis=None)
    assert values.mean(0).abs().max() < 0.1
    assert (values.std(0) - 1).abs().max() < 0.2
    assert layer.double()(imputer.to_tensor(frame)).dtype == torch.float64


def test_the_layer_is_a_copy_that_trains_only_when_asked(imputer):
    before = imputer.transform(FRAME)
    x = imputer.to_tensor(FRAME)
    layer = imputer.to_module()
    network = nn.Sequential(layer, nn.Linear(layer.out_features, 1))
    frozen_features = layer(x)

    def take_a_step():
        network(x).square().mean().backward()
        torch.optim.SGD(network.parameters(), 0.1).step()

    take_a_step()
    same(layer(x), frozen_features)
    layer.requires_grad_()
    take_a_step()
    assert not torch.allclose(layer(x), frozen_features)
    pd.testing.assert_frame_equal(imputer.transform(FRAME), before)


def test_the_layer_stays_on_its_device(imputer):
    layer = imputer.to_module().to("meta")
    x = imputer.to_tensor(FRAME).to("meta")
    with OneDevice():
        assert layer(x).is_meta


def test_encode_gives_the_factors_with_the_frames_index(imputer):
    frame = FRAME.set_axis(FRAME.index + 100)
    factors = imputer.encode(frame)
    assert factors.index.equals(frame.index)
    same(torch.tensor(factors.to_numpy()), imputer.model_.encode(imputer.to_tensor(frame)).detach(), 1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "train",
    [
        functools.partial(conveyor.finetune, epochs=1, steps_per_epoch=3),
        functools.partial(conveyor.distil, factors=1, dimensions=4, steps=20),
    ],
)
def test_training_gives_a_new_imputer_and_leaves_the_old_one(train):
    truth = visits(15, seed=0)
    frame = truth.assign(step=truth.step.mask(truth.index % 5 == 0))
    imputer = ConveyorImputer("linear", factors=2, group="patient", time="day").fit(frame)
    before = imputer.transform(frame)
    trained = train(imputer, frame)
    assert trained.model_.notes.keys() & {"validation", "distillation"}
    assert trained.transform(frame).notna().all(axis=None)
    assert not imputer.model_.notes.keys() & {"validation", "distillation"}
    pd.testing.assert_frame_equal(imputer.transform(frame), before)


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"avg_fn": swa_utils.get_ema_avg_fn(0.999)},
        {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
        {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
    ],
)
def test_the_average_of_equal_weights_fills_as_they_do(options, use_buffers, no_gradients):
    network = nn.Sequential(fitted_on_mixed())
    average = swa_utils.AveragedModel(network, use_buffers=use_buffers, **options)
    for _ in range(4):
        average.update_parameters(network)
    x = punch_mixed(mixed(50, seed=5))
    same(average(x), network(x), 1e-6)


def test_a_functional_call_on_the_meta_device_leaves_the_indices_alone():
    model = fitted_on_mixed()
    moved = copy.deepcopy(model).to("meta")
    tensors = dict(moved.named_parameters()) | dict(moved.named_buffers())
    x = punch_mixed(mixed(5)).to("meta")
    assert torch.func.functional_call(model, tensors, x).is_meta
    assert np.isfinite(model(punch_mixed(mixed(5))).detach().numpy()).all()


def test_numbered_columns_get_numbered_indicators_and_objects_stay_objects():
    frame = pd.DataFrame({0: np.arange(40.0), 1: pd.Series(["a", "b", "c", None] * 10, dtype=object)})
    filled = ConveyorImputer("linear", factors=1, add_indicator=True).fit_transform(frame)
    assert filled.columns.tolist() == [0, 1, 2]
    assert filled[1].dtype == object
