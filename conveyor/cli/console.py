"""Text for the terminal."""

import re
import sys
from typing import TextIO


def say(text: str, stream: TextIO | None = None) -> None:
    """Print to standard error. A table's own text must not steer the terminal, nor fail to encode."""
    stream = stream or sys.stderr
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
