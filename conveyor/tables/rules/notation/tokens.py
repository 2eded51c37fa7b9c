"""A rule's text as tokens, and errors that point at one of them."""

import ast
import re
from typing import Any, NamedTuple, NoReturn

from conveyor.exceptions import OptionError

NAME = r"[^\W\d]\w*(?:\.\w+)*"
KEYWORDS = frozenset({"and", "or", "not", "in", "is", "True", "False"})

_TOKEN = re.compile(
    rf"""(?P<quoted_name>`(?:[^`]|``)*`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<date>(?:19|20)\d\d-[01]?\d-[0-3]?\d\b|\d{{1,4}}/\d\d?/\d{{2,4}}\b|\d\d?-\d\d?-(?:19|20)\d\d\b)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
    |(?P<name>{NAME})
    |(?P<symbol>=>|->|<=|>=|==|!=|\*\*|[-+*/^×≤≥()\[\]<>=,])
    |(?P<other>\S)""",
    re.VERBOSE | re.DOTALL,
)
_AS_PYTHON = {"=": "==", "^": "**", "×": "*", "≤": "<=", "≥": ">="}
_MAX_TOKENS = 1000
_MAX_SHOWN = 200
_BACKTICK_HINT = "A name with spaces or signs needs backticks, as in `unit price`."


class Token(NamedTuple):
    """A piece of a rule's text.

    Attributes:
        kind: "name", "literal" or "symbol". Keywords are symbols.
        value: a name without its backticks, a literal's value, or a symbol as Python spells it.
    """

    kind: str
    value: Any
    start: int
    stop: int


class Source:
    """One rule's text with its tokens."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [self._token(match) for match in _TOKEN.finditer(text)]
        if len(self.tokens) > _MAX_TOKENS:
            self.fail(
                f"It has more than {_MAX_TOKENS:,} names, numbers and signs.", self.tokens[_MAX_TOKENS:][:1]
            )

    def _token(self, match: re.Match[str]) -> Token:
        word = match.group()
        token = Token("symbol", _AS_PYTHON.get(word, word), *match.span())
        if match.lastgroup == "other":
            is_quote = word in "`\"'"
            self.fail(
                "This quote is not closed." if is_quote else f"This sign has no meaning. {_BACKTICK_HINT}",
                [token],
            )
        if match.lastgroup == "date":
            self.fail('A date needs quotes, as in "2024-12-31". Arithmetic needs spaces here.', [token])
        if match.lastgroup == "quoted_name":
            return token._replace(kind="name", value=word[1:-1].replace("``", "`"))
        if match.lastgroup == "text":
            return token._replace(
                kind="literal", value=re.sub(r"\\(.)", r"\1", word[1:-1], flags=re.DOTALL)
            )
        if match.lastgroup == "number":
            return token._replace(kind="literal", value=float(word))
        if word in ("True", "False"):
            return token._replace(kind="literal", value=word == "True")
        return token._replace(kind="name") if match.lastgroup == "name" and word not in KEYWORDS else token

    def fail(self, problem: str, tokens: list[Token]) -> NoReturn:
        """Raise an error that shows the rule with these tokens underlined, or with its end marked."""
        start, stop = (tokens[0].start, tokens[-1].stop) if tokens else (len(self.text), len(self.text) + 1)
        first = max(0, start - _MAX_SHOWN // 2) if len(self.text) > _MAX_SHOWN else 0
        shown = "".join(
            sign if sign.isprintable() else " " for sign in self.text[first : first + _MAX_SHOWN]
        )
        start, stop = start - first, min(stop - first, _MAX_SHOWN + 1)
        raise OptionError(
            f"This rule cannot be used. {problem}\n    {shown}\n    {' ' * start}{'^' * (stop - start)}"
        )


class Expression:
    """Some tokens, parsed by Python's grammar. Names and literals reach the parser only as placeholders.

    Attributes:
        root: the syntax tree, in which each of them is an `ast.Name`.
    """

    def __init__(self, source: Source, tokens: list[Token]) -> None:
        self.source = source
        self._token_at: dict[int, Token] = {}
        code = ""
        for before, token in zip([None, *tokens], tokens, strict=False):
            if before is not None and before.kind != "symbol" and token.kind != "symbol":
                source.fail(f"A sign is missing between these. {_BACKTICK_HINT}", [before, token])
            self._token_at[len(code)] = token
            code += f"{token.value} " if token.kind == "symbol" else "_ "
        try:
            self.root = ast.parse(code, mode="eval").body
        except SyntaxError as error:
            offset = (error.offset or len(code)) - 1
            rest = [token for start, token in self._token_at.items() if start >= offset]
            source.fail("Something is missing here, or is out of place.", rest[:1] or tokens[-1:])
        except (MemoryError, RecursionError):
            source.fail("It is nested too deeply.", tokens)

    def token(self, node: ast.expr) -> Token | None:
        """The name or the literal that a node stands for, if it is one."""
        return self._token_at[node.col_offset] if isinstance(node, ast.Name) else None

    def fail(self, problem: str, node: ast.expr) -> NoReturn:
        span = range(node.col_offset, node.end_col_offset or 0)
        self.source.fail(problem, [token for start, token in self._token_at.items() if start in span])
