"""Every error and warning has a class that users can filter, and that earlier programs still catch."""

import ast
import builtins
import warnings

import pandas as pd
import pytest
import torch
from support import ROOT, curve, punch

import conveyor
from conveyor import exceptions

SOURCES = {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / "conveyor").rglob("*.py")}
# These are Python's own protocols, or the system's errors.
BUILT_IN_ERRORS = (AttributeError, ImportError, IndexError, NotImplementedError, OSError, SystemExit)


def nodes_of(kind):
    return [
        (path, node) for path, tree in SOURCES.items() for node in ast.walk(tree) if isinstance(node, kind)
    ]


def test_every_warning_names_one_of_the_classes():
    calls = [(path, node) for path, node in nodes_of(ast.Call) if ast.unparse(node.func) == "warnings.warn"]
    assert len(calls) > 10
    without_class = [
        f"{path}:{call.lineno}"
        for path, call in calls
        if ast.unparse(call.args[-1]) not in exceptions.__all__
    ]
    assert without_class == []


def test_no_plain_value_type_or_runtime_error_is_raised():
    raised = [(path, node.exc) for path, node in nodes_of(ast.Raise) if isinstance(node.exc, ast.Call)]
    assert len(raised) > 50
    plain = [
        f"{path}:{call.lineno}"
        for path, call in raised
        if not issubclass(getattr(builtins, ast.unparse(call.func), OSError), BUILT_IN_ERRORS)
    ]
    assert plain == []


@pytest.mark.parametrize(
    ("call", "kind", "built_in"),
    [
        (lambda: conveyor.fit(curve(20), "cubic"), exceptions.OptionError, ValueError),
        (lambda: conveyor.fit(curve(20), colour=1), exceptions.ArgumentTypeError, TypeError),
        (lambda: conveyor.fit(curve(20) / 0), exceptions.DataError, ValueError),
        (lambda: conveyor.load(ROOT / "README.md"), exceptions.ModelError, ValueError),
        (lambda: conveyor.Calculator()(torch.ones(3)), exceptions.StateError, RuntimeError),
    ],
)
def test_an_error_is_also_the_built_in_one(call, kind, built_in):
    with pytest.raises(built_in) as caught:
        call()
    assert caught.type is kind


def test_one_kind_of_warning_can_be_filtered():
    frame = pd.DataFrame(punch(curve(80)).numpy()).add_prefix("x")
    imputer = conveyor.ConveyorImputer("linear", factors=1).fit(frame)
    typo = frame.astype(object)
    typo.iloc[0, 0] = "oops"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(exceptions.UnreadableCellWarning):
            imputer.transform(typo)
        warnings.simplefilter("ignore", exceptions.DataWarning)
        assert imputer.transform(typo).iloc[0, 0] == "oops"
