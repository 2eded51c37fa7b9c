"""A model with a coding, trees and a relation keeps the promises of a plain one.

`test_all_parts_in_a_panel.py` adds the two parts that it lacks: bounds and a panel smoother.
"""

import onnxruntime
import pytest
import torch
from seeds import generator
from support import CATEGORIES, OneDevice, fitted_on_mixed, mixed, punch_mixed, quick_fit, same

import conveyor

TRUTH = mixed(500, seed=5)
X = punch_mixed(TRUTH, seed=5)
GAPS = X.isnan()


@pytest.fixture
def model():
    return fitted_on_mixed()


def test_it_has_a_coding_trees_and_a_relation_and_says_so(model):
    assert [trees.leaf_values.shape[1] for trees in model.trees] == [1, 4]
    assert model.coding.n_features <= 6 + 2 + 4
    assert "boosted trees" in model.summary()
    assert "column 2 = column 0 + column 1" in model.summary()
    assert model.factors == len(model.blend.conveyors) == model.encode(X).shape[1]


def test_levels_get_probabilities_and_the_likeliest_is_mostly_right(model):
    filled = model(X)
    for levels in CATEGORIES:
        probabilities = filled[:, levels]
        gaps = GAPS[:, levels[0]]
        same(probabilities.sum(1), torch.ones(500).double(), 1e-9)
        assert (probabilities.argmax(1) == TRUTH[:, levels].argmax(1))[gaps].double().mean() > 0.75


def test_kernels_and_plain_torch_agree_in_both_precisions(model):
    x = torch.cat([X, 1e3 * X[:20], torch.full((1, 21), torch.nan)])
    for dtype, tolerance in ((torch.float64, 1e-8), (torch.float32, 2e-3)):
        reference = model.to(dtype)(x.to(dtype))
        assert reference.isfinite().all()
        if dtype == torch.float32:
            # Rounding may take a row to the other side of a tree's threshold.
            with torch.no_grad():
                agrees = model(x.float()).isclose(reference, tolerance, tolerance).all(1)
            assert (~agrees).sum() <= 2
            del model.trees[:]
            reference = model(x.float())
        with torch.no_grad():
            same(model(x.to(dtype)), reference, tolerance)


def test_gradients_reach_the_tables_the_curves_and_the_known_cells(model):
    gaps = GAPS[:12]
    (names, parameters) = zip(*model.named_parameters(), strict=True)

    def fill(numbers, *values):
        x = torch.cat([numbers, TRUTH[:12, 6:]], 1).masked_fill(gaps, torch.nan)
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), x)

    numbers = TRUTH[:12, :6].clone().requires_grad_()
    assert torch.autograd.gradcheck(fill, (numbers, *parameters), fast_mode=True)
    x = X.clone().requires_grad_()
    (model(x) - TRUTH).square().sum().backward()
    assert all(tensor.grad.abs().sum() > 0 for tensor in (x, *(trees.leaf_values for trees in model.trees)))
    assert all(tensor.grad.isfinite().all() for tensor in (x, *parameters))


def test_intervals_cover_and_what_a_relation_settles_has_none(model):
    low, high = model.interval(X)
    assert 0.82 < ((low <= TRUTH) & (high >= TRUTH))[:, 3:6][GAPS[:, 3:6]].double().mean() < 0.97
    settled = GAPS[:, :3].sum(1) == 1
    same(low[settled, :3], TRUTH[settled, :3], 1e-9)
    same(high[settled, :3], TRUTH[settled, :3], 1e-9)


def test_draws_have_one_level_each_keep_the_relation_and_centre_on_the_fills(model):
    draws = model.sample(X[:60], 100, generator())
    same(draws[..., 0] + draws[..., 1], draws[..., 2], 1e-9)
    for levels in CATEGORIES:
        same(
            draws[..., levels].sort().values[..., -2:],
            torch.tensor([0.0, 1]).double().expand(100, 60, 2),
            1e-9,
        )
    assert (draws.mean(0) - model(X[:60]))[:, :5][GAPS[:60, :5]].abs().mean() < 0.25


def test_repair_sees_what_only_trees_can():
    model = conveyor.fit(punch_mixed(mixed(2500)), effort="fast", nodes=4, categories=CATEGORIES)
    dirty = TRUTH.clone()
    dirty[::10, 3] = 3 - dirty[::10, 3]
    flags = model.repair(dirty, false_alarms=0.01).flags
    assert flags[::10, 3].double().mean() > 0.6
    assert flags[dirty == TRUTH].double().mean() < 0.04


def test_it_is_saved_and_loaded_whole(model, tmp_path):
    conveyor.save(model, tmp_path / "m")
    fresh = conveyor.Calculator()
    fresh.load_state_dict(model.state_dict())
    for loaded in (fresh, conveyor.load(tmp_path / "m")):
        same([loaded(X), loaded.sample(X, 1, generator())], [model(X), model.sample(X, 1, generator())])


def test_any_index_out_of_range_is_refused(model, tmp_path):
    indexes = [
        tensor for tensor in model.state_dict().values() if tensor.dtype in (torch.int32, torch.int64)
    ]
    assert len(indexes) > 10
    for tensor in (index for index in indexes if index.data_ptr() != model.columns.counts.data_ptr()):
        for wrong in (-7, 10**8):
            right = int(tensor.view(-1)[-1])
            tensor.view(-1)[-1] = wrong
            conveyor.save(model, tmp_path / "m")
            tensor.view(-1)[-1] = right
            with pytest.raises(ValueError, match="damaged"):
                conveyor.load(tmp_path / "m")


@pytest.mark.slow
def test_it_compiles_and_exports(model, tmp_path):
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="eager", dynamic=True)
    conveyor.export(model, tmp_path / "m.pt2")
    conveyor.export(model, tmp_path / "m.onnx")
    (from_onnx,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": X[:70].numpy()})
    program = torch.export.load(tmp_path / "m.pt2").module()
    for filled in (compiled(X[:70]), program(X[:70]), torch.from_numpy(from_onnx)):
        same(filled, model(X[:70]), 1e-5)


def test_forward_and_backward_stay_on_the_device(model):
    model = model.to("meta")
    x = X.to("meta").requires_grad_()
    with OneDevice():
        model(x).sum().backward()
        assert all(
            tensor.is_meta for tensor in (model.reconstruct(x), model.encode(x), *model.interval(x), x.grad)
        )


@pytest.mark.slow
def test_the_fit_makes_no_tensor_on_the_default_device():
    with torch.device("meta"), OneDevice():
        model = quick_fit(X[:80], "auto", nodes=1, factors=1, categories=CATEGORIES)
        results = [model(X[:9]), model.repair(X[:9]).values, model.sample(X[:9], 2)]
    assert all(result.device.type == "cpu" for result in results)


def test_the_pipeline_gives_the_same(model):
    same(conveyor.fill_batches(model, X, devices=["cpu", "cpu"], pipeline=True), model(X), 1e-8)
