import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial import KDTree
from seeds import numpy_generator
from support import CATEGORIES, fitted_on_mixed, mixed, punch_mixed, quick_fit, same

import conveyor
from conveyor import ConveyorImputer


def towns(count, rows):
    rng = numpy_generator(0)
    town = np.arange(rows) % count
    places = rng.random((count, 3))
    frame = pd.DataFrame(places[town] + 0.002 * rng.normal(size=(rows, 3)), columns=[*"xyz"])
    return frame.assign(town=[f"T{k}" for k in town]), rng.random(rows) < 0.1


@pytest.mark.parametrize(("count", "effort", "least"), [(60, "balanced", 0.97), (1000, "fast", 0.85)])
@pytest.mark.slow
def test_a_town_is_told_by_its_place_in_a_few_coordinates(count, effort, least):
    frame, gaps = towns(count, 6 * count)
    gappy = frame.assign(town=frame.town.mask(gaps))
    imputers = [ConveyorImputer(effort=effort, seed=seed).fit(gappy) for seed in range(2)]
    assert np.mean([(imputer.transform(gappy).town == frame.town)[gaps] for imputer in imputers]) > least
    model = imputers[0].model_
    assert model.coding.n_features == 6
    assert len(model.deviation) == 3 + count


def test_the_expected_error_of_a_category_does_not_grow_with_the_levels_that_were_never_held_out():
    frame, gaps = towns(300, 1800)
    gappy = frame.assign(town=frame.town.mask(gaps))
    imputer = ConveyorImputer(effort="fast").fit(gappy)
    is_right = imputer.transform(gappy).town == frame.town
    # Two of 300 random places may lie closer together than their rows' noise can tell apart.
    places = frame.groupby("town")[[*"xyz"]].mean()
    distances, _ = KDTree(places).query(places, k=2)
    stands_apart = frame.town.isin(places.index[distances[:, 1] > 0.02])
    has_known_row = frame.town.isin(gappy.town)
    assert is_right[stands_apart & has_known_row].all()
    assert imputer.model_.expected_error[3:].norm() < 0.3 * imputer.model_.deviation[3:].norm()


def test_small_animals_get_small_brains():
    rng = numpy_generator(0)
    body = np.exp(rng.uniform(2, 15, 120))
    brain = 0.06 * body**0.75 * np.exp(0.2 * rng.normal(size=120))
    x = torch.from_numpy(np.stack([body, np.where(np.arange(120) % 3, brain, np.nan)], 1))
    model = conveyor.fit(x, effort="fast")
    (low, high) = model.interval(x)
    ratios = model(x)[:, 1] / torch.from_numpy(brain)
    assert ratios.log().abs().max() < np.log(2)
    assert (high / low).max() < 4


def test_a_stream_gives_the_same_model():
    x = punch_mixed(mixed(200))
    whole, streamed = (
        quick_fit(source, "auto", categories=CATEGORIES) for source in (x, iter(x.split(33)))
    )
    same(streamed(x), whole(x), 1e-5)


def test_the_papers_neurons_take_a_category_as_one_variable_too():
    truth = mixed(2000)
    x = punch_mixed(truth)
    model = quick_fit(x, "linear", factors=6, categories=CATEGORIES)
    assert model.blend.conveyors[0].in_features < 13
    assert (model(x)[:, 9:].argmax(1) == truth[:, 9:].argmax(1))[x[:, 9].isnan()].double().mean() > 0.3


def test_categories_that_the_curves_tell_without_any_error():
    k = np.arange(800) % 8
    noise = 0.01 * numpy_generator(0).normal(size=(2, 800))
    frame = pd.DataFrame({"name": [f"n{level}" for level in k], "code": [f"c{level}" for level in k]})
    frame = frame.assign(x=k + noise[0], y=np.sin(k) + noise[1])
    imputer = ConveyorImputer(effort="fast").fit(frame)
    assert imputer.transform(frame.assign(code=None)).code.tolist() == frame.code.tolist()


def test_far_out_features_decode_with_finite_gradients():
    coding = fitted_on_mixed().float().coding
    points = torch.tensor([[-1000.0], [-50], [50], [1000]]).repeat(1, coding.n_features).requires_grad_()
    coding.decode(points).clamp(-5, 5).sum().backward()
    assert points.grad.isfinite().all()
