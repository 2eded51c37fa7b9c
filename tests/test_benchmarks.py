"""The benchmarks' harness, on small tables that need no download."""

import numpy as np
import pandas as pd
import pytest
from seeds import numpy_generator
from support import measurements

from benchmarks import published
from benchmarks.__main__ import main
from benchmarks.harness.cases import Case
from benchmarks.harness.markdown import Table, with_summary
from benchmarks.harness.peers.trees import missforest
from benchmarks.harness.run import Run
from benchmarks.harness.sources import Source


def small_case():
    return Case.of(Source("measurements", "file"), measurements(80, gaps=False))


def test_the_truth_has_no_error_and_a_shift_has_its_size_in_deviations():
    case = small_case()
    assert case.errors(case.truth)[0] == 0
    assert case.errors(case.truth + 0.5 * case.truth.std())[0] == pytest.approx(0.5)


def test_missforest_beats_the_mean_and_is_measured_once(tmp_path):
    case = small_case()
    calls = []

    def peer(case):
        calls.append(case)
        return missforest(case)

    errors = [Run(cache=tmp_path).errors_of(peer, case)[0] for _ in range(2)]
    assert errors[0] == errors[1] < 0.7 * case.errors(case.gappy.fillna(case.gappy.mean()))[0]
    assert len(calls) == 1


def test_a_table_ends_with_its_geometric_mean_and_its_worst(capsys):
    Table(["", "ratio"], with_summary([["a", 0.5], ["b", 8.0]], [max])).show()
    assert capsys.readouterr().out.splitlines()[-2:] == ["| geometric mean | 2.00 |", "| worst | 8.00 |"]


def test_the_published_protocol_drops_the_label_and_scales_the_rest(tmp_path):
    table = numpy_generator(0).normal(size=(30, 4))
    np.savetxt(tmp_path / "data.txt", table)
    features = pd.DataFrame(table[:, :3])
    expected = (features - features.min()) / (features.max() - features.min())
    np.testing.assert_allclose(published.read(tmp_path / "data.txt"), expected, atol=1e-12)


def test_a_benchmark_without_its_files_says_which_one_it_needs(capsys):
    assert main(["published", "--only", "iris"]) == 1
    assert "iris/data/data.txt" in capsys.readouterr().err
