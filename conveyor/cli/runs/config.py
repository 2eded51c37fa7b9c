"""A run's config: its keys, and the checks that refuse it before any work is done."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from conveyor.cli import flags
from conveyor.exceptions import OptionError
from conveyor.extras import require
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.fit import fit
from conveyor.quiet import quiet
from conveyor.tables.imputation.options import ByName
from conveyor.tables.schema.read_options import ReadOptions
from conveyor.tuning import distil, finetune
from conveyor.tuning.data import check_data_options
from conveyor.tuning.distilling import check_student
from conveyor.tuning.finetuning import check_schedule
from conveyor.tuning.growing import STACKED_METHODS
from conveyor.validation import check_at_least

STEPS = ("distil", "finetune")
"""The steps that may follow the fit, in their order."""


def build_parser() -> Any:
    """The parser of configs.

    Their keys are the arguments of `ReadOptions`, `fit`, `distil` and `finetune`.
    """
    jsonargparse = require("jsonargparse", "train")
    parser = jsonargparse.ArgumentParser(prog="conveyor fit", exit_on_error=False)
    parser.add_argument("--config", action="config")
    parser.add_argument("--table", type=jsonargparse.typing.path_type("r"), required=True)
    parser.add_argument("--validation", type=jsonargparse.typing.path_type("r") | None)
    parser.add_argument("--logger", type=dict[str, Any] | list[dict[str, Any]] | None)
    parser.add_argument("--out", type=str, default="runs/conveyor")
    parser.add_argument("--device", type=str, default="cpu")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--machines", type=int, default=1)
    parser.add_class_arguments(ReadOptions, "read")
    supplied = {
        "x",
        "known",
        "sequences",
        "past_only",
        "scale",
        "bounds",
        "categories",
        "names",
        "progress",
        "fabric",
    }
    parser.add_function_arguments(fit, "fit", skip=supplied, as_group=False)
    parser.add_class_arguments(NeuronOptions, "fit", as_group=False)
    parser.add_argument("--fit.scale", type=ByName)
    parser.add_argument("--fit.bounds", type=tuple[ByName, ByName] | None)
    for step in (distil, finetune):
        parser.add_argument(f"--{step.__name__}.enabled", type=bool, default=False)
        parser.add_function_arguments(
            step, step.__name__, skip={"model", "x", "known", "progress"}, as_group=False
        )
    return parser


def resolve_config(args: Namespace) -> tuple[dict[str, Any], str]:
    """The config with its defaults and the command's overrides, as plain data and as YAML."""
    overrides = {f"fit.{name}": value for name, value in flags.fit_options(args).items()}
    overrides |= {f"read.{name}": value for name, value in flags.read_options(args).items()}
    overrides |= flags.given_flags(args, ["table", "device"])
    if args.distil:
        overrides["distil.enabled"] = True
    words = [
        f"--{key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in overrides.items()
    ]
    parser = build_parser()
    try:
        with quiet():
            config = parser.parse_args(["--config", args.config, *words, *args.overrides])
            config.pop("config")
            config.table = Path(config.table.absolute).resolve().as_posix()
            if config.validation is not None:
                config.validation = Path(config.validation.absolute).resolve().as_posix()
            return config.as_dict(), parser.dump(config, skip_none=False, skip_validation=True)
    except require("jsonargparse", "train").ArgumentError as error:
        raise OptionError(f"The config cannot be used. {error}") from None


def enabled_steps(config: dict[str, Any]) -> list[str]:
    return [step for step in STEPS if config[step]["enabled"]]


def check_config(config: dict[str, Any]) -> None:
    """Raise for values that only a step after the fit would refuse."""
    if config["validation"] is not None and Path(config["validation"]).samefile(config["table"]):
        raise OptionError("The config cannot be used. Its validation must be another file than its table.")
    check_at_least("processes", config["processes"], 1)
    check_at_least("machines", config["machines"], 1)
    for step in enabled_steps(config):
        options = Namespace(**config[step])
        try:
            if step == "distil":
                check_student(options.factors, options.dimensions, options.steps, options.seed)
            else:
                _check_finetuning(options, config)
        except OptionError as error:
            raise OptionError(f"The config cannot be used. In {step}: {error}") from None


def _check_finetuning(options: Namespace, config: dict[str, Any]) -> None:
    check_schedule(options.epochs, options.learning_rate, options.patience, options.seed)
    check_data_options(
        options.batch_size,
        options.steps_per_epoch,
        options.hide,
        options.pattern,
        options.validation,
        options.synthetic,
    )
    is_distilled = config["distil"]["enabled"]
    factors = config["distil" if is_distilled else "fit"]["factors"]
    if options.factors in (None, factors):
        return
    if is_distilled or config["fit"]["method"] not in STACKED_METHODS:
        raise OptionError(
            "only a carleman, linear, quasilinear or soc model can be grown. Leave factors out."
        )
    check_at_least("factors", options.factors, factors or 1)
