import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from seeds import numpy_generator
from sklearn.base import clone

import conveyor
from conveyor import ConveyorImputer
from conveyor.tables.schema.groups import regrouped

QUICK = {"effort": "fast", "options": {"nodes": 2}}


def patients(count=60, seed=0, name="P"):
    """Uneven visits. Weight drifts, a ward seldom changes, and height and town never do."""
    rng = numpy_generator(seed)
    group = np.arange(count).repeat(10)
    days = rng.integers(1, 9, (count, 10)).cumsum(1)
    weight = (rng.normal(75, 12, (count, 1)) + rng.normal(0, 0.5, (count, 10)).cumsum(1)).ravel()
    ward = (rng.integers(0, 3, (count, 1)) + (rng.random((count, 10)) < 0.04).cumsum(1)).ravel() % 3
    return pd.DataFrame(
        {
            "patient": [f"{name}{k}" for k in group],
            "day": days.ravel().astype(float),
            "weight": weight.round(1),
            "pulse": rng.normal(70, 8, 10 * count).round(1),
            "height": rng.normal(170, 9, count)[group],
            "town": np.array([*"ABCDEFGHIJ"])[rng.integers(0, 10, count)][group],
            "ward": np.array(["north", "south", "east"])[ward],
        }
    )


def punched(frame, share=0.2):
    hidden = numpy_generator(1).random(frame.shape) < share
    hidden[:, :2] = False
    return frame.mask(hidden)


@pytest.fixture(scope="module")
def imputer():
    return ConveyorImputer(group="patient", time="day", **QUICK).fit(punched(patients()))


@pytest.mark.filterwarnings("error")
def test_groups_that_the_fit_never_saw_are_filled_from_their_own_rows(imputer):
    truth = patients(40, seed=5, name="new")
    truth.loc[:9, "weight"] += 90
    gappy = punched(truth)
    filled = imputer.transform(gappy)
    gaps = gappy.isna()
    others = [clone(imputer).set_params(seed=seed).fit(punched(patients())) for seed in (1, 2)]
    worst_errors = [
        (each.transform(gappy).weight - truth.weight).abs().max() for each in (imputer, *others)
    ]
    assert np.mean(worst_errors) < 2.5
    assert (filled.pulse - truth.pulse)[gaps.pulse].std() < 1.2 * truth.pulse.std()
    assert filled[["height", "town"]].equals(truth[["height", "town"]])
    assert (filled.ward == truth.ward)[gaps.ward].mean() > 0.9


def test_the_order_of_the_rows_does_not_matter(imputer):
    gappy = punched(patients(20, seed=2))
    gappy.loc[3, "day"] = gappy.day[2]
    shuffled = imputer.transform(gappy.sample(frac=1, random_state=0)).sort_index()
    pd.testing.assert_frame_equal(shuffled, imputer.transform(gappy))


def test_blank_rows_lone_rows_and_rows_without_a_group_or_a_time(imputer):
    truth = patients(5, seed=3)
    gappy = truth.copy()
    gappy.iloc[[4, 5, 19], 2:] = np.nan
    gappy.loc[25, ["day", "weight"]] = np.nan
    gappy.loc[30, ["patient", "weight"]] = ("alone", np.nan)
    gappy.loc[31, ["patient", "weight"]] = np.nan
    filled = imputer.transform(gappy)
    assert (filled.weight - truth.weight)[[4, 5, 19, 25]].abs().max() < 3
    assert filled.weight[[30, 31]].between(60, 90).all()
    assert filled.iloc[:, 1:].notna().all(axis=None)
    assert imputer.transform(gappy[:0]).empty


def test_intervals_cover_and_widen_with_the_distance(imputer):
    truth = patients(60, seed=4)
    gappy = punched(truth)
    (low, high) = imputer.interval(gappy)
    gaps = gappy.weight.isna()
    assert 0.8 < truth.weight.between(low.weight, high.weight)[gaps].mean() < 0.98
    outage = truth[:10].assign(day=np.arange(10) * 5.0)
    outage.loc[1:8, "weight"] = np.nan
    low, high = imputer.interval(outage)
    widths = high.weight - low.weight
    assert widths[4] > widths[2] > widths[1] > 0


def test_repair_spares_a_steadily_unusual_group_and_finds_a_jump(imputer):
    frame = patients(30, seed=6)
    frame.loc[:9, "weight"] += 100
    frame.loc[55, "weight"] += 15
    values, flags, _ = imputer.repair(frame)
    assert flags.weight[50:60].tolist() == [row == 55 for row in range(50, 60)]
    assert not flags.weight[:10].any()
    assert abs(values.weight[55] - frame.weight[54]) < 2


def test_draws_stay_with_their_group(imputer):
    truth = patients(20, seed=7)
    first, second = imputer.sample(punched(truth), 2, seed=0)
    assert (first.weight - truth.weight).abs().max() < 5
    assert not first.weight.equals(second.weight)
    assert first.height.equals(truth.height)


def test_a_time_alone_does_as_well_as_a_straight_line():
    rng = numpy_generator(0)
    hours = pd.date_range("2024-03-01", periods=400, freq="h")
    truth = pd.DataFrame(
        {"at": hours, "level": rng.normal(size=400).cumsum(), "noise": rng.normal(size=400)}
    )
    gappy = truth.assign(
        level=truth.level.mask(np.convolve(rng.random(400) < 0.06, np.ones(4), "same") > 0)
    )
    filled = ConveyorImputer(time="at", **QUICK).fit_transform(gappy)
    line = gappy.level.interpolate(limit_direction="both")
    assert (filled.level - truth.level).std() < 1.1 * (line - truth.level).std()


def test_the_model_keeps_no_group_and_says_that_it_sees_single_rows(imputer, tmp_path):
    assert "of the same 'patient', before and after in 'day'" in imputer.summary()
    assert "single rows" in imputer.model_.summary()
    assert b"P17" not in pickle.dumps(imputer)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="single rows"):
        conveyor.export(imputer.model_, tmp_path / "m.pt2")
    assert imputer.model_(torch.full_like(imputer.model_.deviation, torch.nan)).isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "patent"}, "Did you mean 'patient'"),
        ({"time": "ward"}, "no order"),
        ({"group": 1, "time": "day"}, "both"),
    ],
)
def test_bad_keys_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ConveyorImputer(**options).fit(patients(3))


@pytest.mark.slow
def test_the_command_finds_the_keys_where_they_help(command, tmp_path):
    truth = patients()
    punched(truth).to_csv(tmp_path / "t.csv", index=False)

    def run(*words):
        said = command("fill", "t.csv", "-o", "o.csv", "--effort", "fast", *words).err
        return "of the same 'patient'" in said, (
            pd.read_csv(tmp_path / "o.csv").weight - truth.weight
        ).std()

    (found, error) = run()
    (found_anyway, error_alone) = run("--independent")
    assert found
    assert not found_anyway
    assert error < 0.75 * error_alone
    assert "same" not in command("fit", "t.csv", "-o", "m", "--effort", "fast").err
    assert "without a group" in command("fill", "t.csv", "--model", "m", "--group", "patient", status=1).err
    assert "of the same 'patient'" in command("evaluate", "t.csv", "--effort", "fast").err
    rng = numpy_generator(0)
    punched(
        truth.assign(patient=rng.permutation(truth.patient))[["patient", "day", "weight", "pulse"]]
    ).to_csv(tmp_path / "t.csv", index=False)
    assert not run()[0]


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_saved_model_streams_whole_groups(command, tmp_path, monkeypatch, shuffled):
    frame = punched(patients(90))
    (frame.sample(frac=1, random_state=0) if shuffled else frame).to_csv(tmp_path / "t.csv", index=False)
    command(
        "fit",
        "t.csv",
        "-o",
        "m",
        "--group",
        "patient",
        "--time",
        "day",
        "--method",
        "linear",
        "--factors",
        "1",
    )
    whole = command("fill", "t.csv", "--model", "m").out
    sizes = []

    def watched(*arguments):
        for rows in regrouped(*arguments):
            sizes.append(len(rows.values))
            yield rows

    monkeypatch.setattr("conveyor.tables.files.delimited.CHUNK_CELLS", 7 * 203)
    monkeypatch.setattr("conveyor.cli.job.regrouped", watched)
    assert command("fill", "t.csv", "--model", "m").out == whole
    assert max(sizes) == 900 if shuffled else max(sizes) < 300
    assert command("fill", "t.csv", "--model", "m", "--independent").out != whole
    frame.rename(columns={"patient": "who"}).to_csv(tmp_path / "t.csv", index=False)
    assert "--group" in command("fill", "t.csv", "--model", "m", status=1).err
    assert "same 'who'" in command("fill", "t.csv", "--model", "m", "--group", "who").err


def test_evaluation_hides_runs_like_the_real_ones(imputer, monkeypatch):
    frame = patients(80)
    asked = []
    frame.loc[frame.index % 40 < 4, "weight"] = np.nan
    model, _, rows = imputer._prepare(frame)
    fill = type(model).fill
    monkeypatch.setattr(
        type(model), "fill", lambda self, masked: asked.append(masked.gaps) or fill(self, masked)
    )
    conveyor.plots.column_errors(imputer, frame)
    hidden = asked[0][:, 1]
    assert (hidden[1:] & hidden[:-1]).sum() > 0.5 * hidden.sum() > 0
    assert not (hidden & rows.gaps[:, 1]).any()


def test_a_long_outage_gets_its_daily_cycle():
    hours = np.arange(720.0)
    rng = numpy_generator(0)
    warmth = 5 * np.sin(hours * np.pi / 12) + 0.2 * rng.normal(size=720).cumsum()
    frame = pd.DataFrame({"hour": hours, "warmth": np.where(hours % 100 < 14, np.nan, warmth)})
    imputer = ConveyorImputer(time="hour", **QUICK)
    filled = imputer.fit_transform(frame).warmth
    line = frame.warmth.interpolate(limit_direction="both")
    assert (filled - warmth).std() < 0.3 * (line - warmth).std()
    assert imputer.model_.smoother.period == 24


def test_gross_errors_neither_hide_in_the_time_nor_spoil_the_smoother():
    frame = patients()
    frame.loc[[14, 25], "day"] = [-999, 1000 * frame.day[25]]
    frame.loc[36, "weight"] = -999
    imputer = ConveyorImputer(group="patient", time="day", robust=True, **QUICK).fit(frame)
    values, flags, _ = imputer.repair(frame)
    assert np.flatnonzero(flags.day).tolist() == [14, 25]
    assert abs(values.weight[36] - frame.weight[35]) < 3
    low, high = imputer.interval(frame.assign(weight=frame.weight.mask(frame.index == 55)))
    assert high.weight[55] - low.weight[55] < 6


@pytest.mark.parametrize("dated", [False, True])
def test_a_baseline_a_late_visit_and_a_late_group_keep_their_times(dated):
    frame = patients()
    days = np.tile([-1.0, *range(1, 10)], len(frame) // 10)
    days[:10] += 1400
    days[[19, 29]] = 90, 180
    frame["day"] = pd.Timestamp("2015-01-01") + pd.to_timedelta(days, "D") if dated else days
    imputer = ConveyorImputer(group="patient", time="day", robust=True, **QUICK).fit(frame)
    assert not imputer.repair(frame).flags.day.any()


def test_repair_leaves_later_times_alone(imputer):
    later = patients(5).assign(day=lambda frame: frame.day + 1000)
    assert not imputer.repair(later).flags.day.any()


@pytest.mark.parametrize("names", [2**60 + np.arange(2), ["aB", "Ab"]])
def test_ids_that_are_nearly_alike_are_two_groups(imputer, names):
    frame = patients(2, seed=1).assign(
        patient=np.repeat(names, 10), day=1.0, weight=np.repeat([50.0, 100], 10)
    )
    frame.loc[0, "weight"] = np.nan
    assert abs(imputer.transform(frame).weight[0] - 50) < 5


def test_a_category_is_no_group_just_because_it_tells_itself(command, tmp_path):
    rng = numpy_generator(0)
    kind = rng.integers(0, 10, 400)
    frame = pd.DataFrame(rng.normal(size=(10, 3))[kind] + rng.normal(size=(400, 3)), columns=[*"xyz"])
    frame.mask(rng.random(frame.shape) < 0.1).assign(kind=[f"k{k}" for k in kind]).to_csv(
        tmp_path / "t.csv", index=False
    )
    assert "other rows" not in command("fill", "t.csv", "--effort", "fast").err
