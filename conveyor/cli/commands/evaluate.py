"""`conveyor evaluate`."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Sequence

from conveyor.cli import flags
from conveyor.cli.console import say
from conveyor.cli.job import Job
from conveyor.cli.summary import print_summary
from conveyor.tables.imputation.edit_report import EditReport
from conveyor.tables.imputation.evaluation import Score, mean_ratio, to_json


def run(args: Namespace) -> None:
    with Job.of(args) as job:
        model, scores = job.evaluate(flags.fit_options(args))
        say(json.dumps(to_json(scores), indent=2) if args.json else _as_table(scores), sys.stdout)
        legend = (
            "Error is the RMSE, or the share of levels filled wrongly; baseline is that of the mean, or of "
            f"the commonest level. Mean ratio: {_figure(mean_ratio(scores), '.2f')}."
        )
        if job.saved_model is not None:
            legend += " If the model was fitted on these rows, it has seen the answers."
        print_summary(job, legend, EditReport(model, job.file.names), typos="not used", with_error=False)


def _as_table(scores: Sequence[Score]) -> str:
    width = max(len("column"), *(len(score.name) for score in scores))
    lines = [f"{'column':{width}}  type      hidden      error   baseline   ratio  90% covers"]
    for score in scores:
        lines.append(
            f"{score.name:{width}}  {score.kind:8}  {score.cells:6}  {_figure(score.error, '.4g'):>9}  "
            f"{_figure(score.baseline, '.4g'):>9}  {_figure(score.ratio, '.2f'):>6}  "
            f"{_figure(score.coverage, '.0%'):>10}"
        )
    return "\n".join(lines)


def _figure(value: float, format_spec: str) -> str:
    return "-" if math.isnan(value) else format(value, format_spec)
