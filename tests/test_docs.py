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


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"]\(([^)#]+)", page.read_text("utf-8"))]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_reference_has_every_public_name_and_option():
    modules = (conveyor, conveyor.metrics, conveyor.plots, conveyor.tuning)
    names = [name for module in modules for name in module.__all__]
    names += [*inspect.signature(conveyor.fit).parameters, *inspect.signature(NeuronOptions).parameters]
    words = re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text("utf-8"))
    assert set(names) - set(words) == set()
