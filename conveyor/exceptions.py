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
    """The base class of Conveyor's errors.

    Example:
        >>> try:
        ...     conveyor.fit(x, "magic")
        ... except conveyor.exceptions.ConveyorError as error:
        ...     print(type(error).__name__)
        OptionError
    """


class OptionError(ConveyorError, ValueError):
    """An argument, a flag or a config key has a value that cannot be used.

    Example:
        >>> conveyor.fit(x, factors=-1)
        Traceback (most recent call last):
        conveyor.exceptions.OptionError: ...
    """


class ArgumentTypeError(ConveyorError, TypeError):
    """An argument has the wrong type, or a keyword is unknown.

    Example:
        >>> conveyor.fit(x, colour="red")
        Traceback (most recent call last):
        conveyor.exceptions.ArgumentTypeError: ...
    """


class DataError(ConveyorError, ValueError):
    """A table cannot be used: it has the wrong shape or columns, too few rows, or an infinity.

    Example:
        >>> model(torch.zeros(5, 7))
        Traceback (most recent call last):
        conveyor.exceptions.DataError: ...
    """


class FileFormatError(DataError):
    """A file cannot be read as a table, or a table cannot be written in the format that was asked for.

    Only the command and YAML runs read files. They print its message, and end with the status 1.

    Example:
        >>> issubclass(conveyor.exceptions.FileFormatError, ValueError)
        True
    """


class ModelError(ConveyorError, ValueError):
    """A model is damaged, comes from a newer release, or cannot be stored.

    Example:
        >>> conveyor.load("examples/orchard.csv")
        Traceback (most recent call last):
        conveyor.exceptions.ModelError: ...
    """


class StateError(ConveyorError, RuntimeError):
    """A `Calculator` is empty, or a `state_dict` is not enough to build it.

    Example:
        >>> conveyor.Calculator()(x)
        Traceback (most recent call last):
        conveyor.exceptions.StateError: ...
    """


class MissingExtraError(ConveyorError, ImportError):
    """A feature needs a library that is not installed.

    Example:
        >>> try:
        ...     from conveyor import finetune
        ... except conveyor.exceptions.MissingExtraError as error:
        ...     print(error)  # It names the extra to install.
    """


class ConveyorWarning(UserWarning):
    """The base class of Conveyor's warnings.

    Example:
        >>> warnings.simplefilter("error", conveyor.exceptions.ConveyorWarning)  # Or "ignore".
        >>> imputer.transform(trees.assign(variety="Quince"))
        Traceback (most recent call last):
        conveyor.exceptions.UnreadableCellWarning: ...
    """


class DataWarning(ConveyorWarning):
    """Something in a table deserves a look, such as an empty column or a guess at a column's type.

    Example:
        >>> warnings.simplefilter("error", conveyor.exceptions.DataWarning)
        >>> conveyor.fit(x.index_fill(1, torch.tensor(0), torch.nan), "linear")
        Traceback (most recent call last):
        conveyor.exceptions.DataWarning: ...
    """


class UnreadableCellWarning(DataWarning):
    """Some cells are not valid values of their column. They are kept, and the model does not use them.

    Example:
        >>> warnings.simplefilter("error", conveyor.exceptions.UnreadableCellWarning)
        >>> imputer.transform(trees.assign(variety="Quince"))
        Traceback (most recent call last):
        conveyor.exceptions.UnreadableCellWarning: ...
    """


class SkipPatternWarning(DataWarning):
    """Blanks were filled that look deliberate, such as those of a question that does not apply.

    Example:
        >>> survey = trees.assign(litres=trees.crop_kg.where(trees.watered == "yes") + 5)
        >>> warnings.simplefilter("error", conveyor.exceptions.SkipPatternWarning)
        >>> conveyor.ConveyorImputer(effort="fast").fit_transform(survey)
        Traceback (most recent call last):
        conveyor.exceptions.SkipPatternWarning: ...
    """


class BrokenRuleWarning(DataWarning):
    """The known cells of some rows break a rule, such as a total. They are kept.

    Example:
        >>> warnings.simplefilter("error", conveyor.exceptions.BrokenRuleWarning)
        >>> conveyor.ConveyorImputer(rules="height_m <= 20", effort="fast").fit_transform(trees)
        Traceback (most recent call last):
        conveyor.exceptions.BrokenRuleWarning: ...
    """


class ExtrapolationWarning(DataWarning):
    """Some rows lie beyond those of the fit, so their fills are less sure than the model's errors say.

    Example:
        >>> warnings.simplefilter("error", conveyor.exceptions.ExtrapolationWarning)
        >>> imputer.transform(trees.assign(girth_cm=trees.girth_cm + 200))
        Traceback (most recent call last):
        conveyor.exceptions.ExtrapolationWarning: ...
    """


class OptionWarning(ConveyorWarning):
    """An option, or a part of a model, has no effect in this call.

    Example:
        >>> warnings.simplefilter("error", conveyor.exceptions.OptionWarning)
        >>> conveyor.ConveyorImputer(scale={"variety": 2}, effort="fast").fit(trees)
        Traceback (most recent call last):
        conveyor.exceptions.OptionWarning: ...
    """


class AccuracyWarning(ConveyorWarning):
    """A result may be less accurate than expected, or its intervals may not be calibrated.

    Example:
        >>> warnings.simplefilter("error", conveyor.exceptions.AccuracyWarning)
        >>> conveyor.distil(conveyor.fit(x, "soft"), x, factors=1, dimensions=1, steps=1)
        Traceback (most recent call last):
        conveyor.exceptions.AccuracyWarning: ...
    """


class PerformanceWarning(ConveyorWarning):
    """The results are right, but computing them is much slower than it could be.

    Example:
        >>> warnings.simplefilter("error", conveyor.exceptions.PerformanceWarning)
        >>> conveyor.export(imputer, "slow.onnx")
        Traceback (most recent call last):
        conveyor.exceptions.PerformanceWarning: ...
    """
