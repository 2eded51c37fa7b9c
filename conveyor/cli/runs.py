"""`conveyor fit --config`: a fit, and optionally distilling and fine-tuning, from a YAML file."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from conveyor.atomic import replacing
from conveyor.cli import flags
from conveyor.cli.job import Job, JobOptions
from conveyor.cli.summary import print_summary
from conveyor.exceptions import OptionError
from conveyor.extras import require
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.fit import fit
from conveyor.quiet import quiet
from conveyor.storage import save
from conveyor.tables.files import open_table
from conveyor.tables.files.compression import decompressed
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.options import ByName
from conveyor.tables.schema.read_options import ReadOptions


def build_parser() -> Any:
    """The parser of configs.

    Their keys are the arguments of `ReadOptions`, `fit`, `distil` and `finetune`.
    """
    jsonargparse = require("jsonargparse", "train")
    from conveyor.tuning import distil, finetune

    parser = jsonargparse.ArgumentParser(prog="conveyor fit", exit_on_error=False)
    parser.add_argument("--config", action="config")
    parser.add_argument("--table", type=jsonargparse.typing.path_type("r"), required=True)
    parser.add_argument("--out", type=str, default="runs/conveyor")
    parser.add_argument("--device", type=str, default="cpu")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--machines", type=int, default=1)
    parser.add_class_arguments(ReadOptions, "read")
    supplied = {"x", "scale", "bounds", "categories", "names", "progress", "fabric"}
    parser.add_function_arguments(fit, "fit", skip=supplied, as_group=False)
    parser.add_class_arguments(NeuronOptions, "fit", as_group=False)
    parser.add_argument("--fit.scale", type=ByName)
    parser.add_argument("--fit.bounds", type=tuple[ByName, ByName] | None)
    for step in (distil, finetune):
        parser.add_argument(f"--{step.__name__}.enabled", type=bool, default=False)
        parser.add_function_arguments(step, step.__name__, skip={"model", "x", "progress"}, as_group=False)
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
            config.table = Path(config.table.absolute).resolve().as_posix()
            return config.as_dict(), parser.dump(config, skip_none=False, skip_validation=True)
    except require("jsonargparse", "train").ArgumentError as error:
        raise OptionError(f"The config cannot be used. {error}") from None


def run_config(args: Namespace) -> None:
    """Run a config, and leave model.safetensors, config.yaml and metrics.json in its folder `out`."""
    config, config_text = resolve_config(args)
    fabric = _launch(config)
    rank = 0 if fabric is None else fabric.global_rank
    folder = Path(config["out"])
    folder.mkdir(parents=True, exist_ok=True)
    with decompressed(config["table"]) as table:
        read_options = ReadOptions(**config["read"])
        device = config["device"] if fabric is None else str(fabric.device)
        job = Job(
            open_table(table, read_options),
            read_options,
            JobOptions(devices=device, quiet=args.quiet or rank > 0),
        )
        model = _train(job, config, fabric)
    if rank > 0:
        return
    for path in filter(None, [folder / "model.safetensors", args.output]):
        save(model.calculator, path)
    _write_text(folder / "config.yaml", config_text)
    _write_text(folder / "metrics.json", json.dumps(_metrics(model), indent=2) + "\n")
    headline = f"Saved the model, the resolved config and the metrics in {folder}."
    print_summary(job, headline, EditReport(model, job.file.names), typos="not used")


def _distributed_options(config: dict[str, Any]) -> dict[str, Any]:
    """The options that `lightning.Fabric` and `lightning.Trainer` need for the config's processes."""
    return {
        "strategy": "ddp",
        "accelerator": config["device"],
        "devices": config["processes"],
        "num_nodes": config["machines"],
    }


def _launch(config: dict[str, Any]) -> Any:
    """A launched `lightning.Fabric`, or None for a single process."""
    lightning = require("lightning", "train")
    if config["processes"] * config["machines"] <= 1:
        return None
    with quiet("lightning.pytorch", "lightning.fabric", "lightning"):
        fabric = lightning.Fabric(**_distributed_options(config))
        fabric.launch()
    return fabric


def _train(job: Job, config: dict[str, Any], fabric: Any) -> TableModel:
    """Fit on this process's share of the rows, and then take the steps that the config enables."""
    share = range(job.file.rows)
    trainer_options = {}
    if fabric is not None:
        rank = fabric.global_rank
        share = range(
            job.file.rows * rank // fabric.world_size, job.file.rows * (rank + 1) // fabric.world_size
        )
        trainer_options = _distributed_options(config)
    model = job.model(config["fit"] | {"fabric": fabric}, share)
    for name, step in (("distil", job.distil), ("finetune", job.finetune)):
        options = dict(config[name])
        if options.pop("enabled"):
            options["trainer"] = trainer_options | (options["trainer"] or {})
            model = step(model, **options)
    return model


def _metrics(model: TableModel) -> dict[str, Any]:
    notes = model.calculator.notes
    metrics = {"model": notes["choice"], "relative_error": model.relative_errors()}
    for step in ("validation", "distillation"):
        if step in notes:
            metrics[f"{step}_rmse"] = notes[step]
    return metrics


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8")
