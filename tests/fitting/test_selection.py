"""The race among the mixtures, and the price of their time."""

import numpy as np
import pytest
from seeds import numpy_generator
from support import curve, normal, punch

import conveyor
from conveyor.fitting.selection import search


def sizes_tried(model):
    return [max(map(int, trial["errors"])) for trial in model.notes["trials"]]


def test_splitting_ends_early_on_a_plane_and_goes_on_along_a_curve():
    plane = normal(400, 3) @ normal(3, 8, seed=1) + 0.5 * normal(400, 8, seed=2)
    assert max(sizes_tried(conveyor.fit(punch(plane).float(), "soft"))) <= 8
    assert max(sizes_tried(conveyor.fit(punch(curve(400)).float(), "soft"))) >= 16


def test_a_higher_price_of_time_gives_a_cheaper_model(monkeypatch):
    x = punch(curve(400)).float()

    def operations():
        mixtures = conveyor.fit(x, "soft").neurons
        return sum(each.summator.covariance.operations_per_row(1, each.components) for each in mixtures)

    usual = operations()
    monkeypatch.setattr(search, "_OPERATIONS_PER_PERCENT", 30)
    assert operations() < usual


@pytest.mark.parametrize("seed", range(4))
def test_a_column_of_noise_does_not_blur_a_precise_one(seed):
    rng = numpy_generator(seed)
    seconds = rng.uniform(0, 3600, 1000).round()
    x = np.c_[seconds * 3.3 + rng.normal(0, 3, 1000), seconds, rng.normal(size=1000)]
    x[::10, 1] = np.nan
    fills = conveyor.fit(x, effort="fast")(x).detach().numpy()[::10, 1]
    # The noise of the first column leaves 0.9 seconds.
    within_range = seconds[::10].clip(np.nanmin(x[:, 1]), np.nanmax(x[:, 1]))
    assert np.sqrt(np.mean((fills - within_range) ** 2)) < 2
