"""Importing the libraries that only some features need."""

import importlib
from typing import Any

from conveyor.exceptions import MissingExtraError


def require(module: str, extra: str) -> Any:
    """Import and return a module, or raise an error that names the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which cannot be imported ({error}). It comes with Conveyor's "
            f'"{extra}" extra: pip install "neural-conveyor[{extra}]"'
        ) from error
