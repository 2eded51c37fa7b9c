"""The errors and warnings that Conveyor raises.

Each is also a subclass of a built-in class, so `except ValueError` catches a `DataError` too. A file that
is absent or cannot be written raises Python's own `OSError`.

    warnings.filterwarnings("ignore", category=conveyor.exceptions.SkipPatternWarning)
"""

__all__ = [
    "AccuracyWarning",
    "ArgumentTypeError",
    "BrokenRuleWarning",
    "ConveyorError",
    "ConveyorWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FileFormatError",
    "MissingExtraError",
    "ModelError",
    "OptionError",
    "OptionWarning",
    "PerformanceWarning",
    "SkipPatternWarning",
    "StateError",
    "UnreadableCellWarning",
]


class ConveyorError(Exception):
    """The base class of Conveyor's errors."""


class OptionError(ConveyorError, ValueError):
    """An argument, a flag or a config key has a value that cannot be used."""


class ArgumentTypeError(ConveyorError, TypeError):
    """An argument has the wrong type, or a keyword is unknown."""


class DataError(ConveyorError, ValueError):
    """A table cannot be used: it has the wrong shape or columns, too few rows, or an infinity."""


class FileFormatError(DataError):
    """A file cannot be read as a table, or a table cannot be written in the format that was asked for."""


class ModelError(ConveyorError, ValueError):
    """A model is damaged, comes from a newer release, or cannot be stored."""


class StateError(ConveyorError, RuntimeError):
    """A `Calculator` is empty, or a `state_dict` is not enough to build it."""


class MissingExtraError(ConveyorError, ImportError):
    """A feature needs a library that is not installed."""


class ConveyorWarning(UserWarning):
    """The base class of Conveyor's warnings."""


class DataWarning(ConveyorWarning):
    """Something in a table deserves a look, such as an empty column or a guess at a column's type."""


class UnreadableCellWarning(DataWarning):
    """Some cells are not valid values of their column. They are kept, and the model does not use them."""


class SkipPatternWarning(DataWarning):
    """Blanks were filled that look deliberate, such as those of a question that does not apply."""


class BrokenRuleWarning(DataWarning):
    """The known cells of some rows break a rule, such as a total. They are kept."""


class ExtrapolationWarning(DataWarning):
    """Some rows lie beyond those of the fit, so their fills are less sure than the model's errors say."""


class OptionWarning(ConveyorWarning):
    """An option, or a part of a model, has no effect in this call."""


class AccuracyWarning(ConveyorWarning):
    """A result may be less accurate than expected, or its intervals may not be calibrated."""


class PerformanceWarning(ConveyorWarning):
    """The results are right, but computing them is much slower than it could be."""
