"""The course of a run: the checks, the fit, the trainings, and the results."""

import contextlib
import json
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import torch

from conveyor.cli.console import say
from conveyor.cli.job import Job, JobOptions
from conveyor.cli.runs.config import check_config, enabled_steps, resolve_config
from conveyor.cli.runs.folder import RunFolder
from conveyor.cli.runs.logs import RunLoggers
from conveyor.cli.runs.processes import distributed_options, end_process_group, launch
from conveyor.cli.runs.trainers import check_trainer, trainer_options
from conveyor.cli.runs.validation import check_validation_file, describe_validation, validate
from conveyor.cli.summary import print_summary
from conveyor.exceptions import DataError, OptionError
from conveyor.fitting.base.distributed import ProcessGroup
from conveyor.inference.workers import checked_device
from conveyor.storage import load, save
from conveyor.tables.files import open_table
from conveyor.tables.files.compression import decompressed
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.model import TableModel
from conveyor.tables.schema.read_options import ReadOptions


def run_config(args: Namespace) -> None:
    """Run a config, and leave its results, logs and checkpoints in its folder `out`."""
    config, config_text = resolve_config(args)
    check_config(config)
    folder = RunFolder(config)
    for step in enabled_steps(config):
        check_trainer(step, config[step]["trainer"], folder, str(checked_device(config["device"])))
    loggers = RunLoggers(config, folder)
    folder.path.mkdir(parents=True, exist_ok=True)
    run = Run(config, folder, launch(config), loggers)
    resumes = args.resume and run.can_resume()
    if resumes and folder.is_finished:
        run.tell(f"The run in {folder.path} has finished already.")
        return

    options = JobOptions(devices=run.device, quiet=args.quiet or not run.is_first_process)
    with contextlib.ExitStack() as open_files:
        with run.timing("read"):
            table = open_files.enter_context(decompressed(config["table"]))
            read_options = ReadOptions(**config["read"])
            job = Job(open_table(table, read_options), read_options, options)
            _check_tables(job, config)
        run.start(resumes=resumes, was_asked_to=args.resume)
        model = run.train(job, resumes=resumes)
    end_process_group(run.fabric)
    if not run.is_first_process:
        return
    for path in filter(None, [folder.model, args.output]):
        save(model.calculator, path)
    metrics = _metrics(model)
    if config["validation"] is not None:
        job.inform("Validating...")
        with run.timing("validation"):
            metrics["validation"] = validate(config, str(folder.model), options)
    metrics["seconds"] = run.seconds
    folder.write(folder.path / "config.yaml", config_text)
    folder.write(folder.path / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    loggers.finish(metrics)
    folder.record_progress(finished=True)

    edits = EditReport(model, job.file.names)
    is_validated = "validation" in metrics
    print_summary(job, _headline(config, metrics), edits, typos="not used", with_error=not is_validated)
    if is_validated:
        job.inform(describe_validation(metrics["validation"]))


def _headline(config: dict[str, Any], metrics: dict[str, Any]) -> str:
    headline = f"Saved the model, the resolved config and the metrics in {Path(config['out'])}."
    errors = metrics.get("validation_rmse")
    if config["finetune"]["enabled"] and errors:
        headline += (
            f" Fine-tuning took the validation error from {errors['before']:.3f} to {errors['after']:.3f}."
        )
    return headline


class Run:
    """One process's part in a run. Only the first process writes and speaks."""

    def __init__(
        self,
        config: dict[str, Any],
        folder: RunFolder,
        fabric: lightning.Fabric | None,
        loggers: RunLoggers,
    ) -> None:
        self.config = config
        self.folder = folder
        self.fabric = fabric
        self.loggers = loggers
        self.seconds: dict[str, float] = {}
        self.is_first_process = fabric is None or fabric.global_rank == 0
        self.device = config["device"] if fabric is None else str(fabric.device)

    @contextlib.contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Note a stage's time in `seconds`."""
        start = time.perf_counter()
        yield
        self.seconds[stage] = round(time.perf_counter() - start, 3)

    def tell(self, text: str) -> None:
        if self.is_first_process:
            say(text)

    def can_resume(self) -> bool:
        """Whether the folder has checkpoints. It raises if they are another run's."""
        has_checkpoints = self.folder.can_resume
        checksums = ProcessGroup(self.fabric).gather(torch.tensor([self.folder.checksum()]))
        if checksums.min() != checksums.max():
            raise OptionError(
                f"The machines have different checkpoints in {self.folder.checkpoints}. "
                "Copy the first machine's folder to the others, or let them share it."
            )
        if has_checkpoints:
            self.folder.check_same_run()
        return has_checkpoints

    def start(self, *, resumes: bool, was_asked_to: bool) -> None:
        """Make the folder ready, once every process has read it."""
        folder = self.folder
        self._wait_for_all()
        if self.is_first_process:
            if not resumes:
                if was_asked_to:
                    say(f"Note: {folder.path} has no checkpoint, so the run starts anew.")
                if folder.model.exists():
                    say(f"Note: This replaces the finished run in {folder.path}.")
                folder.clear()
            folder.record_progress(finished=False)
            self.loggers.log_config()
        self._wait_for_all()

    def train(self, job: Job, *, resumes: bool) -> TableModel:
        """Fit, and take the enabled steps. A step whose model is in the folder is not taken again."""
        steps = ["fit", *enabled_steps(self.config)]
        finished = [step for step in steps if resumes and self.folder.model_after(step).exists()]
        if finished:
            job.inform(f"Resuming from {self.folder.checkpoints}.")
            model = job.adopt(load(self.folder.model_after(finished[-1])))
        else:
            with self.timing("fit"):
                model = job.model(
                    self.config["fit"] | {"fabric": self.fabric}, self._share_of(job.file.rows)
                )
            self._keep("fit", model)
        for step in steps[max(1, len(finished)) :]:
            with self.timing(step):
                model = getattr(job, step)(model, **self._options_of(step, resumes=resumes))
            # Fine-tuning always resumes from its checkpoint, so that it can be given more epochs.
            if step != "finetune":
                self._keep(step, model)
        return model

    def _options_of(self, step: str, *, resumes: bool) -> dict[str, Any]:
        options = {key: value for key, value in self.config[step].items() if key != "enabled"}
        trainer = {} if self.fabric is None else distributed_options(self.config)
        trainer |= trainer_options(step, options["trainer"], self.folder, self.loggers.of_step(step))
        checkpoint = self.folder.checkpoint_of(step)
        if resumes and checkpoint.exists():
            trainer["ckpt_path"] = checkpoint
        return options | {"trainer": trainer}

    def _share_of(self, n_rows: int) -> range:
        rank, size = (0, 1) if self.fabric is None else (self.fabric.global_rank, self.fabric.world_size)
        return range(n_rows * rank // size, n_rows * (rank + 1) // size)

    def _keep(self, step: str, model: TableModel) -> None:
        if self.is_first_process:
            save(model.calculator, self.folder.model_after(step))

    def _wait_for_all(self) -> None:
        if self.fabric is not None:
            self.fabric.barrier()


def _check_tables(job: Job, config: dict[str, Any]) -> None:
    """Raise for a table that only fine-tuning or the validation would refuse."""
    if config["validation"] is not None:
        check_validation_file(config, job)
    options = config["finetune"]
    needs_gaps = options["enabled"] and options["pattern"] == "gaps"
    if needs_gaps and not any(rows.gaps.any() for _, rows in job.chunks("Reading")):
        raise DataError("The table has no gaps to take patterns from. Set finetune.pattern to random.")


def _metrics(model: TableModel) -> dict[str, Any]:
    notes = model.calculator.notes
    metrics = {"model": notes["choice"], "relative_error": model.relative_errors()}
    for step in ("validation", "distillation"):
        if step in notes:
            metrics[f"{step}_rmse"] = notes[step]
    return metrics
