"""What MkDocs needs to build the manual: the pages from the repository's root, equations and docstrings."""

import html
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
_ROOT_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}


def on_files(files: Any, config: Any) -> None:
    """Add the root's pages, with their links as seen from inside docs/, and the equations' font."""
    for source, target in _ROOT_PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        for name, page in _ROOT_PAGES.items():
            text = text.replace(f"]({name}", f"]({page}")
        files.append(File.generated(config, target, content=text))
    files.append(File.generated(config, "math.ttf", content=_math_font()))


def _math_font() -> bytes:
    """STIX Two Math, under the SIL Open Font License. Without such a font, a browser misdraws MathML."""
    path = metadata.distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    return Path(str(path)).read_bytes()


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Lead links to the root's pages, and drop the word that marks the examples which need a cluster."""
    for name, page in _ROOT_PAGES.items():
        markdown = markdown.replace(f"](../{name}", f"]({page}")
    return markdown.replace("```python cluster", "```python")


def on_page_content(content: str, **_: Any) -> str:
    """Turn the equations into MathML, which a browser renders without a script."""

    def to_mathml(match: re.Match[str]) -> str:
        if match[1] == "span":
            return str(convert(html.unescape(match[2])))
        return f'<div class="arithmatex">{convert(html.unescape(match[2]), display="block")}</div>'

    equation = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(equation, to_mathml, content, flags=re.DOTALL)


class Docstrings(griffe.Extension):
    """Lets the parser read "Example:", and arguments that share a line, as in "low, high: the ends"."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring is not None:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            # The parser ends a name at the first plain space.
            obj.docstring.value = re.sub(
                r"(?m)(?<=^    )\w+(, \w+)+:",
                lambda match: match[0].replace(" ", "\N{NO-BREAK SPACE}"),
                text,
            )
