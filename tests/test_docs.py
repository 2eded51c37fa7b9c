import contextlib
import copy
import doctest
import inspect
import pydoc
import re
import shlex
import warnings

import pandas as pd
import pytest
import torch
from seeds import SEED
from support import ROOT

import conveyor
from conveyor.fitting.base.options import NeuronOptions

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = ROOT / "docs" / "reference.md"
ENTRIES = re.findall(r"^::: (.*)", REFERENCE.read_text("utf-8"), re.MULTILINE)


@pytest.fixture
def beside_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    with torch.random.fork_rng():
        torch.manual_seed(SEED)
        yield


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.usefixtures("beside_the_examples")
@pytest.mark.slow
def test_a_pages_examples_run_in_order_and_their_assertions_hold(page):
    exec("\n".join(examples(page)), {})


def anchors(page):
    """The anchors that a Markdown page's headings get."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings_that_exist():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"]\(([^)]+)\)", page.read_text("utf-8"))
    ]
    assert any("#" in link for _, link in links)
    broken = []
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_reference_has_every_public_name_and_the_options_page_every_option():
    modules = (
        conveyor,
        conveyor.exceptions,
        conveyor.metrics,
        conveyor.nn,
        conveyor.plots,
        conveyor.tuning,
    )
    public = {getattr(module, name) for module in modules for name in module.__all__}
    assert {pydoc.locate(name) for name in ENTRIES} == public
    rows = re.findall(r"^\|(.*?)\|", (ROOT / "docs" / "options.md").read_text("utf-8"), re.MULTILINE)
    options = {*inspect.signature(NeuronOptions).parameters} - {*inspect.signature(conveyor.fit).parameters}
    assert set(re.findall(r"`(\w+)`", " ".join(rows))) == options


@pytest.fixture(scope="module")
def given_names():
    """The names that the reference defines for its examples."""
    names = {}
    with contextlib.chdir(ROOT), torch.random.fork_rng():
        torch.manual_seed(SEED)
        exec(examples(REFERENCE)[0], names)
    return names


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("beside_the_examples")
@pytest.mark.parametrize("name", ENTRIES)
def test_a_public_name_has_an_example_that_holds(name, given_names):
    public = pydoc.locate(name)
    names = vars(inspect.getmodule(public)) | given_names | {"model": copy.deepcopy(given_names["model"])}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, name, None, None)
    with warnings.catch_warnings():
        result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.usefixtures("beside_the_examples")
@pytest.mark.slow
def test_the_spreadsheet_tutorial_prints_what_it_says(command):
    text = (ROOT / "docs" / "tutorials" / "spreadsheet.md").read_text("utf-8")
    lines = re.findall(r"^conveyor (.*)", text, re.MULTILINE)
    said = "".join(command(*shlex.split(line)).err for line in lines)
    assert "Filled 163 gaps" in said
    suspects = pd.read_csv("suspects.csv", index_col="row")
    assert suspects.action[[12, 48, 203]].tolist() == ["replaced", "kept", "kept"]
    assert suspects.action.eq("replaced").sum() == 1
    assert suspects.expected[12] == 5.91
    assert suspects.reason.iloc[0] in text
    assert pd.read_excel("clean.xlsx").height_m.between(0.5, 10).all()


def test_the_architecture_names_only_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    paths = set(re.findall(r"`([\w./]+(?:\.py|/))`", text))
    assert len(paths) > 40
    assert [
        path for path in paths if not any((root / path).exists() for root in (ROOT, ROOT / "conveyor"))
    ] == []
