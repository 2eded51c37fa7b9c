import numpy as np
import pytest
import torch
from support import curve, error, normal, punch, quick_fit, rows_of, same

import conveyor
from conveyor.core.batch import Batch
from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.fitting.base.reading import read_table
from conveyor.fitting.base.rows import DiskCache
from conveyor.fitting.mixture.solver import MixtureSolver
from conveyor.fitting.mixture.warping import choose_warp
from conveyor.fitting.robust.prefilter import prefilter
from conveyor.model.preprocessing.columns import ColumnStats
from conveyor.model.uncertainty.scores.parameters import RepairParameters

NAN = torch.nan
SMALL = curve(30)
HARD = {
    "no gaps": SMALL,
    "one gap": SMALL.index_put((torch.tensor(3), torch.tensor(1)), torch.tensor(NAN).double()),
    "one row": SMALL[:1],
    "two rows": torch.tensor([[1, NAN, 3], [2, 5, NAN]]),
    "one column": punch(SMALL[:, :1]),
    "all constant": punch(torch.ones(12, 3)),
    "constant and collinear": punch(torch.cat([SMALL[:, :2], 2 * SMALL[:, :2], torch.ones(30, 1)], 1)),
    "more columns than rows": punch(normal(6, 20)),
    "near 1e10": punch(SMALL + 1e10),
    "near 1e10 in float32": punch(SMALL * 1e10).float(),
    "a row with nothing known": torch.cat([punch(SMALL), torch.full((1, 5), NAN)]),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_hard_tables_give_sensible_results(name, method):
    table = HARD[name]
    options = {"nodes": 3, "shrinkage": 0} if method == "soc" else {}
    model = conveyor.fit(table, method, effort="fast", **options)
    x = torch.cat([table, punch(table, 0.5, seed=1)])
    filled = model(x)
    low, high = model.interval(x)
    draws = model.sample(x, 2)
    for result in (filled, low, high, draws, model.reconstruct(x), *model.repair(x)):
        assert result.isfinite().all()

    is_known = ~x.isnan()
    for result in (filled, low, high, *draws):
        assert result[is_known].equal(x[is_known])
    assert ((low <= filled) & (filled <= high)).all()
    # The paper's methods may extrapolate, but not far.
    least = table.nan_to_num(torch.inf).amin(0)
    most = table.nan_to_num(-torch.inf).amax(0)
    margin = 2 * (most - least) + 1e-6 * most.abs()
    assert ((least - margin <= filled) & (filled <= most + margin)).all()


def test_an_empty_column_keeps_its_place_with_a_warning():
    x = punch(SMALL).index_fill(1, torch.tensor(2), NAN)
    with pytest.warns(UserWarning, match=r"Columns \[2\] are empty"):
        assert (quick_fit(x, "soft")(x)[:, 2] == 0).all()


def test_unconnected_blocks_are_named():
    x = torch.block_diag(normal(9, 2), normal(9, 3))
    with pytest.warns(UserWarning, match=r"\['a', 'b'\], \['c', 'd', 'e'\]"):
        quick_fit(x.masked_fill(x == 0, NAN), "linear", names="abcde")


def test_the_same_seed_gives_the_same_model_and_leaves_the_global_generators_alone(method):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = (quick_fit(punch(SMALL), method, seed=5).state_dict() for _ in range(2))
    same(first, second)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()


def test_units_and_constant_columns_make_no_difference(method):
    x = punch(curve(80))
    units = torch.tensor([1e6, 1e-5, 3, 1, 7]).double()
    other = torch.cat([(x + 5) * units, torch.ones(80, 1)], 1)
    same(quick_fit(other, method)(other)[:, :5] / units - 5, quick_fit(x, method)(x), 1e-6)


def test_a_stream_gives_the_model_of_the_whole(method):
    x = punch(curve(80))
    same(
        quick_fit(iter(x.numpy()[a:b] for a, b in ((0, 7), (7, 7), (7, 80))), method)(x),
        quick_fit(x, method)(x),
        1e-7,
    )


def test_a_stream_is_kept_on_disk():
    rows, _ = read_table(iter(SMALL.split(7)), ProcessGroup())
    assert isinstance(rows.map(lambda block: block).blocks, DiskCache)


def test_bounds_hold_for_every_method(method):
    x = punch(curve(80))
    fills = quick_fit(x, method, bounds=([-0.2, *[None] * 4], [0.3, *[None] * 4]))(x)[x[:, 0].isnan(), 0]
    if method in ("soft", "auto", "carleman"):
        # The mean of what lies within them, which is never on an edge.
        assert -0.2 < fills.min() < 0 < 0.1 < fills.max() < 0.3
    else:
        assert fills.min().item() == -0.2
        assert fills.max().item() == 0.3


def test_the_joint_linear_neuron_finds_the_gaussian_conditional_mean():
    mixing = normal(4, 4, seed=1)
    x = punch(normal(4000, 4) @ mixing)
    covariance = mixing.T @ mixing
    row = torch.tensor([0.5, -1, NAN, NAN]).double()
    expected = covariance[2:, :2] @ torch.linalg.solve(covariance[:2, :2], row[:2])
    same(conveyor.fit(x, "soft", nodes=1, warp=False)(row)[2:], expected, 0.08)


@pytest.mark.parametrize("rank", [None, 2])
def test_soft_updates_raise_the_likelihood(rank):
    x = curve(400)
    rows = rows_of(punch((x - x.mean(0)) / x.std(0)))
    batch = rows.blocks[0]
    ones = torch.ones(5, dtype=torch.float64)
    stats = ColumnStats(minimum=-9 * ones, maximum=9 * ones, mean=0 * ones, std=ones)
    with torch.no_grad():
        neurons = MixtureSolver(
            choose_warp(batch, stats, curved=False),
            shrinkage=1e-4,
            df=12,
            max_components=8,
            max_groups=8 if rank is None else 1,
            steps=5,
            rank=rank,
        )(rows)
        likelihoods = [
            neuron.summator(neuron.converters.inverse(batch)).log_joint.logsumexp((1, 2)).mean()
            for neuron in neurons
        ]
    assert likelihoods == sorted(likelihoods)
    assert likelihoods[-1] > likelihoods[0] + 0.5


def test_a_robust_fit_finds_the_wrong_cells_of_its_own_table():
    truth = curve(300)
    spoiled = punch(truth, 0.03).isnan()
    dirty = truth + spoiled * 4 * truth.std(0)
    dirty[0, 0] = 1e6
    spoiled[0, 0] = True
    values, flags, _ = quick_fit(dirty, "soft", robust=True).repair(dirty)
    assert flags[spoiled].double().mean() > 0.9
    assert flags[~spoiled].double().mean() < 0.03
    assert error(values, truth.masked_fill(spoiled, NAN), truth) < 0.6


def test_wild_cells_do_not_vouch_for_each_other():
    x = torch.cat(
        [
            10 + normal(40, 1) * torch.tensor([2, 5]) + normal(40, 2, seed=1),
            torch.tensor([[401, 2001], [10, 5000]]),
        ]
    )
    flags = quick_fit(x, "soft", robust=True).repair(x).flags
    assert flags[40:].tolist() == [[True, True], [False, True]]


def test_masks_names_and_a_single_node_are_taken():
    x = np.ma.masked_equal(punch(SMALL).nan_to_num(-999).numpy(), -999)
    model = conveyor.fit(x, nodes=1, names=np.array([*"abcde"]), effort="fast")
    same(model(x), conveyor.fit(punch(SMALL), nodes=1, effort="fast")(punch(SMALL)))
    assert model.summary().endswith("e")


def test_the_prefilter_leaves_a_rare_level_in_its_column():
    x = torch.cat([curve(120), torch.zeros(120, 1)], 1)
    x[7, 5] = 1
    assert quick_fit(x, "soft", robust=True).deviation[5] > 0


def test_a_robust_fit_keeps_the_ends_of_a_bend_and_still_finds_a_wrong_cell_in_it():
    logarithm = (4.6 + 0.3 * normal(2000, 1)).sort(0).values
    logarithm[-50:] += 0.4
    x = torch.cat([logarithm, logarithm.exp(), normal(2000, 3, seed=1)], 1)
    x[700, 1] *= 1.6
    flags = quick_fit(x, "soft", robust=True).repair(x).flags[:, :2].any(1)
    assert flags[700]
    assert flags.sum() < 6


@torch.no_grad()
def test_the_outlier_filter_hides_a_category_whole_and_spares_levels_that_its_sample_lacks():
    level = torch.arange(400) % 3
    x = torch.cat([level[:, None] + 0.05 * normal(400, 3), torch.eye(4).double()[level]], 1)
    _, outlier_filter = prefilter(Batch.from_nan(x), [range(3, 7)], RepairParameters(), 0)
    wrong, unseen = (torch.cat([x[0, :3], torch.eye(4)[k]]) for k in (2, 3))
    known = (
        outlier_filter._replace(threshold=2.5)
        .apply(Batch.from_nan(torch.stack([x[0], wrong, unseen])))
        .known
    )
    assert known[:, 3:].tolist() == [[1] * 4, [0] * 4, [1] * 4]


def test_repair_keeps_the_usual_counts_of_a_column_of_mostly_zeros():
    counts = torch.zeros(500, 1).double()
    counts[:40] = 1
    counts[40:52] = 2
    counts[52:58] = 3
    counts[99] = 9
    x = torch.cat([curve(500), 2.5 * counts], 1)
    models = [quick_fit(x, "soft", robust=True, seed=seed) for seed in range(4)]
    flags = torch.stack([model.repair(x, false_alarms=0.01).flags[:, 5] for model in models])
    assert flags[:, 99].all()
    assert flags[:, :58].sum() < 10 * len(models)


def test_a_column_that_is_nearly_always_zero_promises_no_more_than_its_mean():
    x = torch.cat([curve(600), torch.zeros(600, 1)], 1)
    x[7, 5] = 1
    for seed in range(3):
        model = quick_fit(x, "linear", seed=seed)
        assert model.expected_error[5] > 0.8 * model.deviation[5]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.tensor([[1, 2], [3, torch.inf]]), {}, "infinity in row 1, column 1"),
        (torch.ones(3), {}, "shape"),
        (torch.ones(0, 3), {}, "no rows"),
        ([torch.ones(2, 3), torch.ones(2, 4)], {}, "Chunk 1 has 4 columns"),
        (SMALL, {"method": "forest"}, "method must be one of"),
        (SMALL, {"factors": 0}, "factors must be a whole number"),
        (SMALL, {"scale": [1, 2]}, "each of the 5 columns"),
        (SMALL, {"scale": 0}, "positive"),
        (SMALL, {"bounds": (1, 0)}, "no room"),
        (SMALL, {"shrinkage": -1}, "at least 0"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        conveyor.fit(x, **options)


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="no option node"):
        conveyor.fit(SMALL, node=3)
