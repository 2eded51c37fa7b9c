"""Checks of the values of options. They import nothing heavy, since the command's parser needs them."""

from typing import Any, get_args

from conveyor.exceptions import OptionError


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Raise unless `value` is one of the `Literal` type `choices`."""
    if value not in get_args(choices):
        raise OptionError(f"{name} must be one of {', '.join(get_args(choices))}, not {value!r}.")


def check_at_least(name: str, value: Any, minimum: float) -> None:
    """Raise unless `value` is None or a finite number of at least `minimum`, and whole if that is."""
    if value is None:
        return
    is_whole = isinstance(minimum, int)
    is_number = hasattr(value, "__index__" if is_whole else "__float__")
    if not (is_number and minimum <= value < float("inf")):
        kind = "a whole number" if is_whole else "a number"
        raise OptionError(f"{name} must be {kind} of at least {minimum:g}, not {value!r}.")


def check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise OptionError(f"{name} must lie between 0 and 1, exclusive, not {value}.")
