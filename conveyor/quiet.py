"""Silencing the logs and warnings of other libraries during a call."""

import contextlib
import logging
import warnings
from collections.abc import Iterator


@contextlib.contextmanager
def quiet(*loggers: str) -> Iterator[None]:
    """Within the block, let these loggers report only errors, and ignore all warnings."""
    original_levels = {logger: logger.level for logger in map(logging.getLogger, loggers)}
    try:
        for logger in original_levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        for logger, level in original_levels.items():
            logger.setLevel(level)
