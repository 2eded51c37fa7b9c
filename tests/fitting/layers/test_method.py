"""`method="carleman"`. The tests that all methods share have it too."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch
from seeds import generator, numpy_generator
from support import CATEGORIES, curve, error, mixed, normal, punch, punch_mixed, same

import conveyor
from conveyor.exceptions import OptionError
from conveyor.fitting.layers.students import _fewest_sufficient
from conveyor.nn import CarlemanLayer

TRAIN = punch(curve(500))
TRUTH = curve(3000, seed=5)
X = punch(TRUTH, seed=5)

pytestmark = pytest.mark.usefixtures("no_gradients")


@functools.cache
def fitted_layers():
    return conveyor.fit(TRAIN, "carleman")


def test_it_comes_near_the_default_and_far_beats_the_papers_conveyor():
    errors = {method: error(conveyor.fit(TRAIN, method)(X), X, TRUTH) for method in ("auto", "quasilinear")}
    of_layers = error(fitted_layers()(X), X, TRUTH)
    assert of_layers < 1.15 * errors["auto"]
    assert of_layers < 0.85 * errors["quasilinear"]


def test_it_is_layers_alone_and_says_so():
    model = fitted_layers()
    assert {type(neuron) for neuron in model.neurons} == {CarlemanLayer}
    assert not model.trees
    assert f"{model.factors} Carleman layers of 128 neurons" in model.summary()


def test_its_intervals_cover_new_rows():
    low, high = fitted_layers().interval(X)
    coverage = ((low <= TRUTH) & (high >= TRUTH))[X.isnan()].double().mean()
    assert coverage == pytest.approx(0.9, abs=0.05)


def test_no_gradient_is_taken(monkeypatch):
    monkeypatch.setattr(torch.autograd, "backward", None)
    monkeypatch.setattr(torch.autograd, "grad", None)
    with torch.enable_grad():
        model = conveyor.fit(TRAIN, "carleman", effort="fast")
    assert error(model(X), X, TRUTH) < 0.4


@pytest.mark.parametrize(
    ("errors", "depth"), [([0.5, 0.4, 0.3999, 0.3999], 2), ([0.5, 0.6], 1), ([0.5, 0.4, 0.3], 3)]
)
def test_the_fewest_layers_that_do_about_as_well_are_kept(errors, depth):
    assert _fewest_sufficient(errors) == depth


def test_the_depth_is_judged_on_rows_that_the_layers_have_not_learnt_from():
    model = conveyor.fit(normal(150, 6), "carleman", effort="fast")
    (curve_of_depths,) = model.notes["trials"]
    # On the rows of the fit, even noise seems predictable.
    assert min(curve_of_depths["errors"].values()) > 0.9
    assert model.factors <= len(curve_of_depths["errors"])


def test_given_sizes_are_the_layers_own():
    model = conveyor.fit(TRAIN, "carleman", factors=3, shrinkage=1.0, width=5, effort="fast")
    assert [(layer.width, layer.summator.shrinkage) for layer in model.neurons] == [(5, 1.0)] * 3


def test_levels_sums_and_draws_work_as_for_any_method():
    truth = mixed(1000, seed=5)
    x = punch_mixed(truth, seed=5)
    model = conveyor.fit(punch_mixed(mixed(700)), "carleman", effort="fast", categories=CATEGORIES)
    filled = model(x)
    is_right = filled[:, 9:].argmax(1) == truth[:, 9:].argmax(1)
    assert is_right[x[:, 9].isnan()].double().mean() > 0.6
    same(filled[:, 0] + filled[:, 1], filled[:, 2], 1e-8)
    (drawn,) = model.sample(x, 1, generator())
    assert drawn[:, 9:].amax(1).min() > 0.999


def test_only_a_predictable_category_gets_a_feature_for_each_level():
    rng = numpy_generator()
    shop = rng.integers(12, size=600)
    frame = pd.DataFrame(
        {
            "shop": [f"shop {k}" for k in shop],
            "price": shop + rng.normal(0, 0.1, 600),
            "colour": rng.choice([*"abcdefghijkl"], 600),
        }
    )
    levels = conveyor.ConveyorImputer("carleman", effort="fast").fit(frame).model_.coding.levels
    of_shop, of_colour = levels.feature_category.bincount().tolist()
    assert of_shop == 11
    assert of_colour <= 4


def test_an_angle_is_filled_from_the_other_columns():
    rng = numpy_generator()
    heading = rng.uniform(0, 360, 500)
    noise = rng.normal(0, 0.05, (2, 500))
    radians = np.radians(heading)
    frame = pd.DataFrame(
        {"heading": heading, "east": np.sin(radians) + noise[0], "north": np.cos(radians) + noise[1]}
    )
    imputer = conveyor.ConveyorImputer("carleman", effort="fast", types={"heading": "angle"}).fit(frame)
    filled = imputer.transform(frame.assign(heading=np.nan)).heading
    assert np.abs((filled - heading + 180) % 360 - 180).mean() < 6


def test_a_table_of_too_many_columns_is_refused_with_advice():
    with pytest.raises(OptionError, match=r"at most 256 features.*default method"):
        conveyor.fit(normal(20, 257), "carleman")
