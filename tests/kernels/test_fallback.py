"""Where the kernels cannot run, the plain forms give the same results after one warning."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from support import ORCHARD, curve, fitted, punch, same

from conveyor.exceptions import PerformanceWarning

pytestmark = pytest.mark.slow

_SCRIPT = """
import json, sys, warnings
{prelude}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import pandas as pd
    import conveyor
    from conveyor.cli.main import main
    conveyor.ConveyorImputer("linear", factors=1).fit_transform(pd.read_csv(sys.argv[1]))
    assert main(["fill", sys.argv[1], "--effort", "fast", "-q", "-o", "plain.csv"]) == 0
kind = conveyor.exceptions.PerformanceWarning
print(json.dumps([str(warning.message) for warning in caught if warning.category is kind]))
"""


@pytest.mark.parametrize(
    ("prelude", "environment", "cause"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT"),
        (
            "import numba.core.caching; del numba.core.caching.CompileResultCacheImpl",
            {},
            "CompileResultCacheImpl",
        ),
        ("import numba.np.arrayobj; del numba.np.arrayobj.populate_array", {}, "populate_array"),
    ],
    ids=["disabled", "no cache class", "no array builder"],
)
def test_without_numba_a_table_is_fitted_and_filled(prelude, environment, cause, command):
    pd.read_csv(ORCHARD, dtype=str)[:100].to_csv("table.csv", index=False)
    script = _SCRIPT.format(prelude=prelude)
    done = subprocess.run(
        [sys.executable, "-c", script, "table.csv"],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("without its compiled kernels")) == (0, 0), done.stderr
    (warning,) = json.loads(done.stdout)
    assert cause in warning

    command("fill", "table.csv", "--effort", "fast", "-o", "compiled.csv")
    plain, compiled = (pd.read_csv(name).select_dtypes("number") for name in ("plain.csv", "compiled.csv"))
    assert np.abs((plain - compiled) / compiled.std()).to_numpy().mean() < 1e-3


@pytest.mark.parametrize(
    "name", ["_are_functorch_transforms_active", "_len_torch_dispatch_stack", "_is_tracing"]
)
def test_without_a_private_name_of_torch_the_fills_are_the_same(name, monkeypatch):
    model = fitted("auto").requires_grad_(False)
    x = punch(curve(50, seed=3))
    expected = model(x)
    monkeypatch.setattr("conveyor.kernels.availability._reported_reasons", [])
    monkeypatch.delattr(torch._C, name)
    with pytest.warns(PerformanceWarning, match=name) as caught:
        fills = [model(x), model(x)]
    same(fills, [expected, expected], 1e-9)
    assert len(caught) == 1
