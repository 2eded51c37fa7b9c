"""A run's loggers, which get its whole config and its final figures, whether or not anything is trained."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger

from conveyor.cli.runs.config import STEPS
from conveyor.cli.runs.folder import RunFolder
from conveyor.cli.runs.trainers import as_list, instantiate
from conveyor.exceptions import OptionError


class RunLoggers:
    """The loggers that a config names, for the run or for a step's trainer, and the run's own CSV log."""

    def __init__(self, config: dict[str, Any], folder: RunFolder) -> None:
        self._config = config
        self._of_run = _named_loggers("logger", config["logger"])
        self._of_step = {
            step: _named_loggers(f"{step}.trainer", (config[step]["trainer"] or {}).get("logger"))
            for step in STEPS
        }
        named_in_steps = [logger for loggers in self._of_step.values() for logger in loggers]
        self._all = [*self._of_run, *named_in_steps, CSVLogger(folder.logs, name="run")]

    def of_step(self, step: str) -> list[Logger]:
        return [*self._of_run, *self._of_step[step]]

    def log_config(self) -> None:
        """Log each setting under its dotted key."""
        settings = dict(_flattened(json.loads(json.dumps(self._config, default=_as_data)), "."))
        for logger in self._all:
            logger.log_hyperparams(settings)

    def finish(self, metrics: dict[str, Any]) -> None:
        """Log the numbers among the metrics, under keys such as validation/relative_error."""
        figures = {key: value for key, value in _flattened(metrics, "/") if isinstance(value, int | float)}
        for logger in self._all:
            logger.log_metrics({_plain_key(key): value for key, value in figures.items()}, step=0)
            logger.save()
            logger.finalize("success")


def _named_loggers(key: str, named: Any) -> list[Logger]:
    try:
        loggers = as_list(instantiate({"logger": named})["logger"])
    # A named class may raise anything.
    except Exception as error:
        raise OptionError(f"The config cannot be used. In {key}: {error}") from None
    if not all(isinstance(logger, Logger) for logger in loggers):
        raise OptionError(f"The config cannot be used. In {key}: name each logger by its class_path.")
    return loggers


def _as_data(value: Any) -> Any:
    """What the config's parser has made of a value, as something that JSON holds."""
    return value.as_dict() if hasattr(value, "as_dict") else str(value)


def _flattened(data: Mapping[str, Any], separator: str, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in data.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, separator, f"{prefix}{key}{separator}")
        else:
            yield f"{prefix}{key}", value


def _plain_key(key: str) -> str:
    """A key without those signs of a column's name that some loggers refuse."""
    return "".join(sign if sign.isalnum() or sign in "_-./ " else "_" for sign in key)
