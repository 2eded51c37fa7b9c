"""`conveyor fit --config`: from a table to a closed-form fit to optional distilling and fine-tuning."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from conveyor.atomic import replacing
from conveyor.cli.job import Job, Setting, fit_flags, given, read_flags
from conveyor.extras import require
from conveyor.fitting.base.options import NeuronOptions
from conveyor.fitting.fit import fit
from conveyor.quiet import quiet
from conveyor.storage import save
from conveyor.tables.files import open_table
from conveyor.tables.files.compression import decompressed
from conveyor.tables.imputation.edits import EditPolicy
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.imputation.options import ByName
from conveyor.tables.schema.read_options import ReadOptions


def build_parser() -> Any:
    """The keys of a config are the arguments of `ReadOptions`, `fit`, `NeuronOptions`, `distil` and `finetune`."""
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


def resolve(args: Namespace) -> tuple[dict[str, Any], str]:
    """The config with its defaults and overrides, as plain data and as YAML."""
    flags = {f"fit.{name}": value for name, value in fit_flags(args).items()}
    flags |= {f"read.{name}": value for name, value in read_flags(args).items()}
    flags |= given(args, ["table", "device"]) | ({"distil.enabled": True} if args.distil else {})
    words = [
        f"--{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in flags.items()
    ]
    parser = build_parser()
    try:
        with quiet():
            config = parser.parse_args(["--config", args.config, *words, *args.overrides])
            config.table = Path(config.table.absolute).resolve().as_posix()
            return config.as_dict(), parser.dump(config, skip_none=False, skip_validation=True)
    except require("jsonargparse", "train").ArgumentError as error:
        raise ValueError(f"The config cannot be used. {error}") from None


def run(args: Namespace) -> None:
    """Leave model.safetensors, config.yaml and metrics.json in the config's folder `out`."""
    config, text = resolve(args)
    lightning = require("lightning", "train")
    team = {
        "accelerator": config["device"],
        "devices": config["processes"],
        "num_nodes": config["machines"],
    }
    fabric, device, rank, size = None, config["device"], 0, 1
    if config["processes"] * config["machines"] > 1:
        with quiet("lightning.pytorch", "lightning.fabric", "lightning"):
            fabric = lightning.Fabric(strategy="ddp", **team)
            fabric.launch()
        device, rank, size = str(fabric.device), fabric.global_rank, fabric.world_size

    folder = Path(config["out"])
    folder.mkdir(parents=True, exist_ok=True)
    with decompressed(config["table"]) as table:
        read_options = ReadOptions(**config["read"])
        job = Job(
            open_table(table, read_options),
            read_options,
            Setting(devices=device, quiet=args.quiet or rank > 0),
        )
        share = range(job.file.rows * rank // size, job.file.rows * (rank + 1) // size)
        model = job.model(config["fit"] | {"fabric": fabric}, share)
        for name, step in (("distil", Job.distilled), ("finetune", _finetuned)):
            if (options := config[name]).pop("enabled"):
                options["trainer"] = (team | {"strategy": "ddp"} if fabric else {}) | (
                    options["trainer"] or {}
                )
                model = step(job, model, **options)
    if rank > 0:
        return
    for path in filter(None, [folder / "model.safetensors", args.output]):
        save(model.calculator, path)
    notes = model.calculator.notes
    metrics = {"model": notes["choice"], "relative_error": model.relative_errors()}
    metrics |= {"validation_rmse": notes["validation"]} if "validation" in notes else {}
    metrics |= {"distillation_rmse": notes["distillation"]} if "distillation" in notes else {}
    for name, content in (("config.yaml", text), ("metrics.json", json.dumps(metrics, indent=2) + "\n")):
        with replacing(folder / name) as scratch:
            scratch.write_text(content, "utf-8")
    done = f"Saved the model, the resolved config and the metrics in {folder}."
    job.summarise(done, EditPolicy(model, job.file.names), "not used")


def _finetuned(job: Job, model: TableModel, **options: Any) -> TableModel:
    from conveyor.tuning import finetune

    job.tell("Fine-tuning...")
    x = model.tensor(np.vstack([rows.values for _, rows in job.chunks("Reading")]))
    return replace(model, calculator=finetune(model.calculator, x, progress=job.has_terminal, **options))
