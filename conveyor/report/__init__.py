"""One self-contained HTML page about a table and its model."""

import base64
import io
import math
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

from conveyor import plots
from conveyor.extras import require
from conveyor.quiet import quiet
from conveyor.tables.evaluation import HIDDEN_SHARE, Sample, Score, overall_ratio
from conveyor.tables.model import TableModel

jinja2 = require("jinja2", "report")
require("matplotlib", "report")

_SUSPECTS_SHOWN = 25
_FALSE_ALARMS = 0.01


def render(
    title: str,
    model: TableModel,
    sample: Sample,
    scores: Sequence[Score],
    remarks: Sequence[str],
    saved: bool,
) -> str:
    """
    Args:
        saved: whether the model was given, and so may have seen the hidden cells.
    """
    rows, fields = sample.rows, model.codec.fields
    values, flags, suspicion = model.repair(rows._replace(typos=None), _FALSE_ALARMS)
    suspects = [
        (
            sample.numbers[row],
            fields[j].column.name,
            *fields[j].spelling.write(np.array([rows.values[row, j], values[row, j]])),
            suspicion[row, j],
        )
        for row, j in np.argwhere(flags)[np.argsort(-suspicion[flags], kind="stable")[:_SUSPECTS_SHOWN]]
    ]
    with quiet("matplotlib"):
        pictures = {
            "gaps": _inline(plots.gap_map(model, rows)),
            "errors": _inline(plots.column_errors(model, rows, scores)),
            "factors": _inline(plots.factor_errors(model.calculator)),
            "curves": _inline(plots.curves(model, rows)),
            "distributions": _inline(plots.distributions(model, rows)),
        }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = lambda value, form: "–" if math.isnan(value) else format(value, form)
    page = environment.from_string(resources.files(__name__).joinpath("page.html").read_text("utf-8"))
    return str(
        page.render(
            title=title,
            sample=sample,
            columns=model.codec.columns,
            gaps=rows.gaps,
            flagged=int(flags.sum()),
            ratio=overall_ratio(scores),
            scores=zip(scores, rows.gaps.sum(0).tolist(), strict=True),
            choice=model.calculator.notes["choice"],
            hidden=HIDDEN_SHARE,
            false_alarms=_FALSE_ALARMS,
            remarks=remarks,
            saved=saved,
            suspects=suspects,
            pictures=pictures,
        )
    )


def _inline(figure: Any) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=140, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
