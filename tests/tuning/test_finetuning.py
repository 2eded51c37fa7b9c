import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from support import curve, error, fitted, normal, punch, same

import conveyor
from conveyor.tuning import ConveyorModule, GapsDataModule, add_neurons

TRAIN = punch(curve(500))
TRUTH = curve(400, seed=7)
X = punch(TRUTH, seed=7)
SHORT = {"epochs": 2, "steps_per_epoch": 8, "batch_size": 64}

pytestmark = pytest.mark.filterwarnings("ignore")


def test_it_improves_a_copy_quietly_and_recalibrates(tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)
    model = fitted("quasilinear")
    state = torch.get_rng_state()
    tuned = conveyor.finetune(model, TRAIN, factors=4, epochs=5, steps_per_epoch=30)
    assert error(tuned(X), X, TRUTH) < 0.9 * error(model(X), X, TRUTH)
    assert tuned.factors == 4
    assert model.factors == 2
    same(model.state_dict(), fitted("quasilinear").state_dict())
    low, high = tuned.interval(X)
    assert ((low <= TRUTH) & (high >= TRUTH))[X.isnan()].double().mean() == pytest.approx(0.9, abs=0.07)
    assert not torch.equal(tuned.calibration.score_quantiles, model.calibration.score_quantiles)
    assert (list(tmp_path.iterdir()), *capfd.readouterr(), caplog.text) == ([], "", "", "")
    assert torch.equal(torch.get_rng_state(), state)


def test_any_method_recovers_from_perturbed_parameters_and_can_be_saved(model, tmp_path):
    fitted_error = error(model(X), X, TRUTH)
    with torch.no_grad():
        for seed, parameter in enumerate(model.parameters()):
            parameter += 0.2 * normal(*parameter.shape, seed=seed)
    perturbed_error = error(model(X), X, TRUTH)
    assert perturbed_error > 1.3 * fitted_error

    schedule = {"epochs": 4, "steps_per_epoch": 25, "batch_size": 64, "learning_rate": 0.02}
    tuned = conveyor.finetune(model, TRAIN, factors=model.factors, pattern="gaps", synthetic=0, **schedule)
    assert error(tuned(X), X, TRUTH) < (fitted_error + perturbed_error) / 2
    conveyor.save(tuned, tmp_path / "m")
    same(conveyor.load(tmp_path / "m")(X), tuned(X))


@pytest.mark.parametrize("method", ["quasilinear", "soft"])
def test_a_ruinous_run_gives_back_the_model_it_was_given(model):
    factors = 3 if model.notes["method"] == "quasilinear" else None
    tuned = conveyor.finetune(model, TRAIN, factors=factors, learning_rate=1e3, **SHORT)
    same(tuned(X), model(X))
    assert tuned.factors == model.factors


@pytest.mark.parametrize("method", ["linear", "quasilinear", "soc"])
def test_added_neurons_change_nothing_at_first(model):
    grown = add_neurons(model, TRAIN, 4)
    assert grown.factors == 4
    same(grown(X), model(X), 1e-12)


def test_hidden_cells_follow_the_tables_own_gaps():
    x = curve(100)
    x[::2, 1:3] = torch.nan
    inputs, targets = next(iter(GapsDataModule(fitted("linear"), x, pattern="gaps").train_dataloader()))
    assert (inputs.isnan() & ~targets.isnan()).any(0).tolist() == [False, True, True, False, False]


def test_synthetic_rows_lie_on_the_tables_curve():
    data = GapsDataModule(fitted("linear"), TRAIN, synthetic=2000)
    rows = data.train_targets[-2000:]
    # Each drawn row is used three times, and of five columns the same may be hidden in two of them.
    assert len(rows.unique(dim=0)) > 2 * 2000 / 3
    assert (rows[:, 1] - 1000 - 100 * rows[:, 0].square()).abs().median() < 10


def test_the_best_weights_are_kept_with_loaders_alone():
    module = ConveyorModule(fitted("quasilinear"), 1e3)
    data = GapsDataModule(fitted("linear"), TRAIN, 64, 5)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, data.train_dataloader(), data.val_dataloader())
    same(module(X), fitted("quasilinear")(X))


def test_a_run_too_short_to_validate_changes_nothing():
    options = {"max_steps": 3, "callbacks": lightning.Callback()}
    same(conveyor.finetune(fitted("soft"), TRAIN, trainer=options)(X), fitted("soft")(X))


def test_a_checkpoint_resumes_as_if_unbroken_and_loads_weights_only(tmp_path):
    def train(model, epochs, checkpoint=None):
        module = ConveyorModule(model, epochs=3)
        data = GapsDataModule(fitted("quasilinear"), TRAIN, 64, 5)
        saving = ModelCheckpoint(tmp_path, f"after{epochs}", enable_version_counter=False)
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, logger=False, callbacks=saving)
        trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
        return module

    unbroken = train(fitted("quasilinear"), 3)
    train(fitted("quasilinear"), 1)
    loaded = ConveyorModule.load_from_checkpoint(tmp_path / "after1.ckpt", weights_only=True)
    assert not torch.equal(loaded(X), unbroken(X))
    same(train(loaded.model, 3, tmp_path / "after1.ckpt")(X), unbroken(X), 1e-12)


def test_it_runs_where_torch_has_no_foreach_operations(monkeypatch):
    monkeypatch.setattr("torch.nn.utils.clip_grad._device_has_foreach_support", lambda device: False)
    assert conveyor.finetune(fitted("linear"), TRAIN, **SHORT)(X).isfinite().all()


def test_a_default_device_and_a_barebones_trainer_change_nothing():
    model = fitted("quasilinear")
    options = SHORT | {"factors": 3}
    expected = conveyor.finetune(model, TRAIN, **options)(X)
    same(conveyor.finetune(model, TRAIN, **options, trainer={"barebones": True})(X), expected, 1e-6)
    with torch.device("meta"):
        tuned = conveyor.finetune(model, TRAIN, **options)
    same(tuned(X), expected, 1e-6)


def test_a_resumed_run_takes_its_new_patience(tmp_path):
    x = punch(curve(100))
    states = []

    def watch(trainer, _):
        stopping = trainer.early_stopping_callback
        states.append((stopping.patience, bool(stopping.best_score.isfinite())))

    for epochs, patience, resume in ((1, 1, {}), (2, 50, {"ckpt_path": tmp_path / "last.ckpt"})):
        callbacks = [
            LambdaCallback(on_train_start=watch),
            ModelCheckpoint(tmp_path, "last", enable_version_counter=False),
        ]
        trainer = {"enable_checkpointing": True, "callbacks": callbacks} | resume
        conveyor.finetune(
            fitted("linear"),
            x,
            epochs=epochs,
            patience=patience,
            steps_per_epoch=2,
            synthetic=0,
            trainer=trainer,
        )
    assert states == [(1, False), (50, True)]
