"""`fill_record`, against `transform`, and where services run it."""

import datetime
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from clinic import visits, with_gaps
from seeds import numpy_generator
from support import ROOT, measurements
from tables_of_all_types import all_types, imputer_of_all_types

from conveyor import ConveyorImputer
from conveyor.exceptions import ArgumentTypeError, DataError, UnreadableCellWarning
from conveyor.tables.serving.single_row import RowFiller


def check_against_transform(imputer, frame):
    filled = pd.DataFrame(list(map(imputer.fill_record, frame.to_dict("records"))))
    expected = pd.concat([imputer.transform(frame[row : row + 1]) for row in range(len(frame))])
    # A frame of one row takes the record's way too, so both are held against the way of larger tables.
    with mock.patch.object(RowFiller, "kernel", return_value=None):
        general = pd.concat([imputer.transform(frame[row : row + 1]) for row in range(len(frame))])
    pd.testing.assert_frame_equal(expected, general)
    pd.testing.assert_frame_equal(filled.astype(expected.dtypes), expected)


def test_every_type_gets_the_fills_of_transform():
    check_against_transform(imputer_of_all_types(), all_types(80, seed=1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options", [{"group": "patient", "time": "day"}, {"bounds": (None, {"assay": 8.5})}]
)
def test_so_do_panels_and_detection_limits(options):
    frame = with_gaps(visits(20, seed=0), seed=0)
    check_against_transform(ConveyorImputer(effort="fast", **options).fit(frame), frame[:15])


def test_so_do_whole_numbers_with_a_total_and_markers_and_indicators():
    rng = numpy_generator(0)
    parts = pd.DataFrame(rng.integers(0, 40, (200, 3)), columns=[*"abc"], dtype=float)
    frame = parts.assign(total=parts.sum(axis=1)).mask(rng.random((200, 4)) < 0.25)
    frame["a"] = frame.a.fillna(-9)
    imputer = ConveyorImputer(effort="fast", missing_values=-9, add_indicator=True).fit(frame)
    check_against_transform(imputer, frame[:40])


def test_absent_keys_are_gaps_and_the_fills_are_plain():
    record = {"weight": 61}
    filled = imputer_of_all_types().fill_record(record)
    assert record == {"weight": 61}
    assert list(map(type, filled.values())) == [
        *(int, float, int, int, str, bool, str, str, int),
        *(datetime.datetime, int, datetime.datetime, datetime.datetime, type(None)),
    ]


def test_bad_records_get_a_word():
    imputer = imputer_of_all_types()
    with pytest.raises(DataError, match="Did you mean 'weight'"):
        imputer.fill_record({"wieght": 3})
    with pytest.raises(DataError, match="infinity in 'load'"):
        imputer.fill_record({"load": np.inf})
    with pytest.raises(ArgumentTypeError, match="transform"):
        imputer.fill_record([{}])
    with pytest.raises(DataError, match="fill_record"):
        imputer.transform([{"weight": 3}])
    with pytest.warns(UnreadableCellWarning, match="Lima"):
        assert imputer.fill_record({"port": "Lima"})["port"] == "Lima"


def test_it_follows_a_refit_a_training_step_and_a_pickle():
    frame = measurements()
    imputer = ConveyorImputer("linear", factors=1).fit(frame)
    first = imputer.fill_record({"a": 12})["b"]
    assert imputer.fit(frame.assign(b=-frame.b)).fill_record({"a": 12})["b"] == pytest.approx(-first)
    with torch.no_grad():
        for parameter in imputer.model_.parameters():
            parameter.add_(0.1)
    check_against_transform(imputer, frame[:11])
    check_against_transform(pickle.loads(pickle.dumps(imputer)), frame[:11])


def test_threads_get_the_same_fills():
    records = all_types(200, seed=2).to_dict("records")
    with ThreadPoolExecutor(4) as pool:
        filled = list(pool.map(imputer_of_all_types().fill_record, records))
    assert filled == list(map(imputer_of_all_types().fill_record, records))


SERVICE = """
import multiprocessing, threading, torch, conveyor
from tables_of_all_types import all_types, imputer_of_all_types

torch.set_num_threads(2)
imputer, frame = imputer_of_all_types(), all_types(9000)

def serve(place):
    imputer.fill_record({})
    imputer.transform(frame), imputer.interval(frame), imputer.repair(frame[:500])
    conveyor.fill_batches(imputer.model_, imputer.to_tensor(frame), devices=["cpu", "cpu"])
    conveyor.ConveyorImputer("linear", factors=1).fit(frame[:500])
    print(place, torch.get_num_threads(), flush=True)

serve("main")
worker = multiprocessing.get_context("fork").Process(target=serve, args=["fork"], daemon=True)
worker.start(), worker.join(60)
threading.Thread(target=lambda: (threading.main_thread().join(), serve("late"))).start()
"""


@pytest.mark.slow
def test_it_serves_in_a_forked_worker_and_after_the_main_thread():
    result = subprocess.run(
        [sys.executable, "-c", SERVICE], cwd=ROOT / "tests", capture_output=True, text=True, timeout=300
    )
    assert result.stdout.split("\n") == ["main 2", "fork 2", "late 2", ""], result.stderr
