"""A whole model's fills in kernels, for its abilities alone and together, against its torch form."""

import copy
import functools
import pkgutil
from collections import Counter

import pytest
import torch
from clinic import DETECTION_LIMIT, visits, with_gaps

from conveyor import ConveyorImputer
from conveyor.kernels import availability
from conveyor.model.steps import Steps

# Each ability's columns, and the function that calls its kernel.
ABILITIES = {
    "categories": (["ward"], "conveyor.kernels.coding.to_outputs"),
    "logarithms": (["load"], "conveyor.kernels.coding.encode"),
    "sums": (["total"], "conveyor.model.constraints.relations.project"),
    "bounds": ([], "conveyor.kernels.scaling.restore"),
    "detection limits": (["assay"], "conveyor.model.predictors.censored.truncated_means"),
    "neighbours": (["patient", "day", "weight"], "conveyor.model.panel.prepacked.PrepackedSmoother.smooth"),
}
CASES = [
    *(("auto", (ability,)) for ability in ABILITIES),
    *(("auto", tuple(other for other in ABILITIES if other != ability)) for ability in ABILITIES),
    ("auto", tuple(ABILITIES)),
    ("quasilinear", ("bounds",)),
    ("quasilinear", ("categories", "sums", "bounds", "neighbours")),
    ("soc", ("sums", "bounds")),
]


@functools.cache
def fitted(method, abilities):
    """A model of a table that needs these abilities, and new rows for it with their context."""
    columns = ["a", "b", "step", *(name for ability in abilities for name in ABILITIES[ability][0])]
    options = {"group": "patient", "time": "day"} if "neighbours" in abilities else {}
    lows = {"a": -0.8} if "bounds" in abilities else {}
    highs = {"assay": DETECTION_LIMIT} if "detection limits" in abilities else {}
    if lows or highs:
        options["bounds"] = (lows, highs)
    imputer = ConveyorImputer(method, factors=2, effort="fast", options={"nodes": 4}, **options)
    imputer.fit(with_gaps(visits(60, seed=0), seed=1)[columns])
    model, _, rows = imputer._prepare(with_gaps(visits(40, seed=2), seed=3)[columns])
    return model.calculator, model.with_context(rows)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("method", "abilities"), CASES, ids=str)
@torch.no_grad()
def test_kernels_run_and_give_the_fills_of_torch(method, abilities, dtype, monkeypatch):
    model, rows = fitted(method, abilities)
    model = copy.deepcopy(model).to(dtype)
    if dtype == torch.float32:
        # Rounding can cross a tree's threshold, and then moves a fill by a whole leaf.
        del model.trees[:]
    rows = rows._make(None if field is None else field.to(dtype) for field in rows)
    with monkeypatch.context() as without_kernels:
        without_kernels.setattr(availability, "kernels_available", lambda: False)
        expected = model.fill_rows(rows)

    calls = Counter()
    for ability in abilities:
        count_calls(monkeypatch, ABILITIES[ability][1], calls, ability)
    monkeypatch.delattr(Steps, "fill")
    filled = model.fill_rows(rows)
    assert set(calls) == set(abilities)

    differences = ((filled - expected).abs() / (model.columns.scale + expected.abs()))[rows.x.isnan()]
    assert filled[~rows.x.isnan()].equal(rows.x[~rows.x.isnan()])
    if dtype == torch.float64:
        assert differences.max() < 1e-8
    elif method == "auto" and "sums" in abilities:
        # An exact sum makes a mixture's precision nearly singular.
        assert differences.median() < 1e-3
        assert differences.max() < 0.03
    else:
        assert differences.max() < 1e-3


def count_calls(monkeypatch, name, calls, label):
    function = pkgutil.resolve_name(name)

    def counted(*args):
        calls[label] += 1
        return function(*args)

    monkeypatch.setattr(name, counted)
