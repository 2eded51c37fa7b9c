"""`conveyor fit`."""

from argparse import Namespace

from conveyor.cli import flags
from conveyor.cli.job import Job
from conveyor.cli.paths import check_outputs
from conveyor.cli.summary import print_summary
from conveyor.extras import require
from conveyor.storage import save
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.messages import describe_blanks


def run(args: Namespace) -> None:
    check_outputs([args.table, args.config], [args.output])
    if args.config:
        # Only a config needs jsonargparse and Lightning.
        require("lightning", "train")
        from conveyor.cli.runs.run import run_config

        run_config(args)
        return
    with Job.of(args) as job:
        if args.distil:
            require("lightning", "train")
        model = job.model(flags.fit_options(args))
        if args.distil:
            model = job.distil(model, seed=args.seed or 0)
        save(model.calculator, args.output)
        for _, names, reason in describe_blanks(model, model.guessed_blanks):
            job.inform(f"Note: The model will leave blanks in {names} alone: {reason}.")
        print_summary(
            job, f"Saved the model to {args.output}.", EditReport(model, job.file.names), typos="not used"
        )
