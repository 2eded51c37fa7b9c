"""A conveyor that a user builds has every ability of a fitted model."""

import copy
import functools

import lightning
import pandas as pd
import pytest
import torch
from seeds import SEED, generator
from support import curve, error, fitted, normal, punch, same
from torch import nn

import conveyor
from conveyor import plots
from conveyor.exceptions import ArgumentTypeError, ConveyorError, DataWarning, OptionError, OptionWarning
from conveyor.nn import CarlemanLayer, CarlemanNeuron, Conveyor, MixtureNeuron, Neuron
from conveyor.tuning import ConveyorModule, GapsDataModule

CENTRE = curve(500).mean(0)
SCALE = curve(500).std(0)
TRAIN = punch((curve(500) - CENTRE) / SCALE).float()
TRUTH = ((curve(3000, seed=5) - CENTRE) / SCALE).float()
X = punch(TRUTH, seed=5)
NAMES = [*"abcde"]


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(SEED)
        yield


@functools.cache
def _fitted_layers():
    return conveyor.fit_neurons(Conveyor([CarlemanLayer(5, width=64) for _ in range(3)]), TRAIN)


@pytest.fixture
def net():
    return copy.deepcopy(_fitted_layers())


class Perceptron(Neuron):
    """A user's neuron that has no summator, and does not tell its width."""

    def __init__(self, n):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(n, 16), nn.Tanh(), nn.Linear(16, n))

    def forward(self, x):
        return self.network(x.nan_to_num())


def coverage(model, x=X, truth=TRUTH):
    low, high = model.interval(x)
    return ((low <= truth) & (high >= truth))[x.isnan()].double().mean().item()


def test_fit_neurons_is_about_as_accurate_as_fit(net):
    model = conveyor.fit(TRAIN, "carleman", factors=3, width=64)
    assert error(net(X), X, TRUTH) < 1.1 * error(model(X), X, TRUTH)


def test_fit_neurons_draws_no_global_random_number_and_repeats_itself():
    first, second = (Conveyor([CarlemanLayer(5, width=8)]) for _ in range(2))
    state = torch.get_rng_state()
    same(conveyor.fit_neurons(first, TRAIN).state_dict(), conveyor.fit_neurons(second, TRAIN).state_dict())
    same(torch.get_rng_state(), state)


def test_start_fits_only_the_new_layers():
    net = conveyor.fit_neurons(Conveyor([CarlemanLayer(5, width=4)]), TRAIN)
    first = copy.deepcopy(net[0].state_dict())
    before = error(net(X), X, TRUTH)
    conveyor.fit_neurons(net.append(CarlemanLayer(5)), TRAIN, start=1)
    same(net[0].state_dict(), first)
    assert error(net(X), X, TRUTH) < 0.9 * before
    with pytest.raises(OptionError, match="Append one"):
        conveyor.fit_neurons(net, TRAIN, start=2)


@pytest.mark.parametrize("kind", [Perceptron, CarlemanNeuron, MixtureNeuron])
@pytest.mark.filterwarnings("ignore::conveyor.exceptions.OptionWarning")
def test_layers_are_fitted_behind_any_neuron(kind):
    net = conveyor.fit_neurons(Conveyor([kind(5), CarlemanLayer(5), CarlemanLayer(5)]), TRAIN)
    assert error(net(X), X, TRUTH) < 1.25 * error(_fitted_layers()(X), X, TRUTH)


@pytest.mark.parametrize("change", [lambda x: x + 5, lambda x: 10 * x, lambda x: x / 10])
def test_rows_that_are_not_standardised_get_a_warning(change):
    with pytest.warns(DataWarning, match="not standardised: column 0"):
        conveyor.fit_neurons(CarlemanNeuron(5), change(TRAIN))


@pytest.mark.filterwarnings("error")
def test_constant_and_empty_columns_keep_their_place():
    def widened(x):
        return torch.cat([torch.zeros_like(x[:, :1]), x, torch.full_like(x[:, :1], torch.nan)], 1)

    net = conveyor.fit_neurons(Conveyor([CarlemanLayer(7, width=32)]), widened(TRAIN))
    model = conveyor.calibrate(net, widened(TRAIN))
    asked = widened(X).index_fill(1, torch.tensor(0), torch.nan)
    filled = model(asked)
    assert filled[:, [0, -1]].abs().max() < 1e-3
    assert model.expected_error[0] < 1e-3
    assert error(filled[:, 1:-1], X, TRUTH) < 0.4
    assert all(result.isfinite().all() for result in (*model.interval(asked), model.scores(widened(X))))


def test_calibrate_holds_the_very_conveyor_and_fills_as_it_does(net):
    model = conveyor.calibrate(net, TRAIN)
    assert model.neurons[0] is net[0]
    far_out = torch.cat([X, 5 * X])
    same(model(far_out), net(far_out), 1e-5)


def test_a_calibrated_conveyor_has_intervals_draws_and_repair(net):
    model = conveyor.calibrate(net, TRAIN)
    assert coverage(model) == pytest.approx(0.9, abs=0.05)
    draws = model.sample(X, 2, generator())
    assert (draws[0] != draws[1])[X.isnan()].double().mean() > 0.9
    dirty = TRUTH.clone()
    dirty[::10, 0] += 5
    flags = model.repair(dirty).flags
    assert flags[::10, 0].double().mean() > 0.9
    assert flags[dirty == TRUTH].double().mean() < 0.01


def test_errors_on_rows_that_the_conveyor_has_learnt_by_heart_are_raised():
    seen = normal(40, 5).float()
    net = conveyor.fit_neurons(Conveyor([MixtureNeuron(5, components=16)]), seen)
    truth = normal(2000, 5, seed=1).float()
    x = punch(truth)
    trusting = conveyor.calibrate(net, seen, held_out=True)
    wary = conveyor.calibrate(net, seen)
    assert coverage(trusting, x, truth) < coverage(wary, x, truth) - 0.1


def test_calibrate_renews_a_calculators_intervals():
    model = fitted("linear")
    truth = curve(2000, seed=2, noise=0.4).clamp(*model.columns.observed_range)
    x = punch(truth)
    assert coverage(model, x[1000:], truth[1000:]) < 0.8
    assert conveyor.calibrate(model, x[:1000], held_out=True) is model
    assert coverage(model, x[1000:], truth[1000:]) == pytest.approx(0.9, abs=0.04)


def test_calibrate_renews_an_imputers_intervals():
    frame = pd.DataFrame(punch(curve(300)).numpy(), columns=NAMES)
    imputer = conveyor.ConveyorImputer("soft", effort="fast").fit(frame)
    noisier = pd.DataFrame(punch(curve(300, noise=0.3)).numpy(), columns=NAMES)

    def mean_width():
        low, high = imputer.interval(frame)
        return (high - low).a.mean()

    before = mean_width()
    assert conveyor.calibrate(imputer, noisier, held_out=True) is imputer
    assert mean_width() > 1.5 * before


def test_calibrating_a_robust_model_again_does_not_count_the_wrong_cells():
    is_wrong = punch(TRAIN, 0.04, seed=3).isnan() & ~TRAIN.isnan()
    dirty = TRAIN + 15 * is_wrong
    model = conveyor.calibrate(conveyor.fit(dirty, robust=True, effort="fast"), dirty)
    assert model.repair(dirty).flags[is_wrong].double().mean() > 0.9


def test_a_users_dropout_is_off_while_calibrating_and_on_again_after():
    neuron = Perceptron(5)
    neuron.network.append(nn.Dropout(0.5))
    first, second = (conveyor.calibrate(Conveyor([neuron]), TRAIN, held_out=True) for _ in range(2))
    same(first.expected_error, second.expected_error)
    assert neuron.network[-1].training


def test_a_users_neuron_is_restored_into_a_model_that_was_calibrated_on_other_rows():
    saved = conveyor.calibrate(Conveyor([Perceptron(5)]), TRAIN, held_out=True)
    net = Conveyor([Perceptron(5)])
    loaded = conveyor.calibrate(net, X[:20], held_out=True)
    loaded.load_state_dict(saved.state_dict())
    same(loaded.interval(X), saved.interval(X))
    assert loaded.neurons[0] is net[0]


def test_a_frame_gives_the_names(net):
    model = conveyor.calibrate(net, pd.DataFrame(TRAIN.numpy(), columns=NAMES), held_out=True)
    assert list(model.weights(0)) == NAMES


def test_a_conveyor_that_was_built_in_inference_mode_is_fitted():
    with torch.inference_mode():
        net = conveyor.fit_neurons(Conveyor([CarlemanNeuron(5)]), TRAIN)
        assert error(net(X), X, TRUTH) < 0.6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: conveyor.fit_neurons(Conveyor([CarlemanLayer(5)] * 2), TRAIN), "same neuron twice"),
        (lambda: conveyor.fit_neurons(CarlemanLayer(5), iter(TRAIN.split(9))), "in one table"),
        (lambda: conveyor.fit_neurons(CarlemanLayer(257), normal(20, 257)), "at most 256"),
        (lambda: conveyor.fill_batches(CarlemanLayer(5), X), r"Conveyor\(\[neuron"),
        (lambda: conveyor.save(Conveyor([CarlemanLayer(5)]), "model"), "conveyor.calibrate"),
        (lambda: conveyor.distil(Conveyor([CarlemanLayer(5)]), X), "conveyor.calibrate"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ConveyorError, match=message):
        call()


def test_a_saved_conveyor_fills_a_file_in_its_own_units(net, command):
    model = conveyor.calibrate(net, TRAIN, centre=CENTRE, scale=SCALE, names=NAMES, clip=True)
    conveyor.save(model, "model.safetensors")
    x = X[~X.isnan().all(1)]
    table = pd.DataFrame((x * SCALE + CENTRE).numpy(), columns=NAMES)
    table[NAMES[::-1]].to_csv("in.csv", index=False)
    command("fill", "in.csv", "--model", "model.safetensors", "-o", "out.csv")
    filled = torch.tensor(pd.read_csv("out.csv")[NAMES].to_numpy())
    expected = net(x).detach().clamp(TRAIN.nan_to_num().amin(0), TRAIN.nan_to_num().amax(0))
    same(((filled - CENTRE) / SCALE)[x.isnan()].float(), expected[x.isnan()], 1e-2)


def test_options_for_a_conveyor_are_refused_for_a_calculator():
    with pytest.raises(ArgumentTypeError, match="for a conveyor"):
        conveyor.calibrate(fitted("linear"), curve(50), scale=2)


def test_finetune_gives_a_better_copy_of_layers():
    net = conveyor.fit_neurons(Conveyor([CarlemanLayer(5, width=4)]), TRAIN)
    before = copy.deepcopy(net.state_dict())
    tuned = conveyor.finetune(net, TRAIN, epochs=6, synthetic=5000, learning_rate=0.02)
    assert type(tuned) is Conveyor
    assert error(tuned(X), X, TRUTH) < 0.9 * error(net(X), X, TRUTH)
    same(net.state_dict(), before)


def test_a_users_own_neuron_is_tuned_calibrated_and_run_in_batches():
    net = Conveyor([Perceptron(5)])
    tuned = conveyor.finetune(net, TRAIN, epochs=4, synthetic=0)
    assert error(tuned(X), X, TRUTH) < 0.5 * error(net(X), X, TRUTH)
    assert coverage(conveyor.calibrate(tuned, TRAIN)) == pytest.approx(0.9, abs=0.05)
    same(conveyor.fill_batches(tuned, X, batch_size=700), tuned(X), 1e-5)


@pytest.mark.parametrize("pipeline", [False, True])
def test_fill_batches_takes_a_conveyor_and_a_stream(net, pipeline):
    stream = conveyor.fill_batches(net, iter(X.split(700)), devices=["cpu", "cpu"], pipeline=pipeline)
    same(torch.cat(list(stream)), net(X), 1e-4)


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_trains_a_mixed_conveyor_in_place_and_its_checkpoint_loads(tmp_path):
    def build():
        return Conveyor([CarlemanNeuron(5), CarlemanLayer(5, width=8), Perceptron(5)])

    net = build()
    before = error(net(X), X, TRUTH)
    module = ConveyorModule(net, learning_rate=0.02, epochs=3)
    trainer = lightning.Trainer(max_epochs=3, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, GapsDataModule(net, TRAIN, batch_size=64))
    assert module.model is net
    assert error(net(X), X, TRUTH) < 0.6 * before

    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = ConveyorModule.load_from_checkpoint(tmp_path / "last.ckpt", model=build(), weights_only=True)
    same(loaded(X), net(X))


@pytest.mark.parametrize("name", plots.__all__)
@pytest.mark.parametrize("is_users_own", [False, True])
def test_the_plots_take_a_conveyor(net, name, is_users_own):
    figure = getattr(plots, name)(Conveyor([Perceptron(5)]) if is_users_own else net, TRAIN)
    assert figure.axes[0].has_data()


def test_a_subclass_of_a_layer_is_fitted_as_its_base_class_with_a_warning():
    class Halved(CarlemanLayer):
        def forward(self, x, total=None):
            return super().forward(x, total) / 2

    with pytest.warns(OptionWarning, match="overrides its equation"):
        conveyor.fit_neurons(Halved(5, width=4), TRAIN[:50])
