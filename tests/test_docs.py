import inspect
import re

import pytest
import torch
from support import ROOT

import conveyor
from conveyor.fitting.base.options import NeuronOptions

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    with torch.random.fork_rng():
        torch.manual_seed(0)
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


def test_the_references_tables_have_an_entry_for_every_public_name_and_option():
    modules = (
        conveyor,
        conveyor.exceptions,
        conveyor.metrics,
        conveyor.nn,
        conveyor.plots,
        conveyor.tuning,
    )
    names = {name for module in modules for name in module.__all__}
    names |= {*inspect.signature(conveyor.fit).parameters, *inspect.signature(NeuronOptions).parameters}
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    first_cells = " ".join(re.findall(r"^\|(.*?)\|", text, re.MULTILINE))
    entries = set(re.findall(r"`(?:\w+\.)*(\w+)", first_cells))
    # These have a section of their own, or are the type of a result.
    assert names - entries == {"fit", "options", "Repair"}


def test_the_architecture_names_only_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    paths = set(re.findall(r"`([\w./]+(?:\.py|/))`", text))
    assert len(paths) > 40
    assert [
        path for path in paths if not any((root / path).exists() for root in (ROOT, ROOT / "conveyor"))
    ] == []
