"""`conveyor.export`, and what it says before it starts."""

import json
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from conveyor.atomic import check_writable
from conveyor.exceptions import ArgumentTypeError, OptionError, OptionWarning, PerformanceWarning
from conveyor.exporting import programs
from conveyor.extras import require
from conveyor.model.calculator import Calculator
from conveyor.model.steps import is_censored
from conveyor.runtime.forking import fork_safe
from conveyor.tables.cells.base import listed, quoted

if TYPE_CHECKING:
    from conveyor.imputer import ConveyorImputer
    from conveyor.tables.imputation.model import TableModel

# A graph unrolls its solves, with a step for each feature of each mixture, and for each pair of relations.
_SOLVE_STEPS_PER_MINUTE = 60
_PANEL_OMISSION = "It sees single rows, and does not use their groups or times."


@fork_safe
def export(model: "Calculator | ConveyorImputer", path: str | os.PathLike[str]) -> None:
    """Write a model's fill as .pt2 or .onnx, by the suffix of `path`.

    A calculator's program takes `x`, of shape (rows, N) or (batch, time, N) and of the model's dtype, with
    NaN for a gap. A .pt2 program runs on the model's device. The metadata `conveyor.inputs` tells
    how a table becomes `x`.

    An imputer's graph takes each of the table's columns under its name, as (rows,) doubles with NaN for a
    gap, or as strings with "" for one. It gives each as NAME_filled. The metadata `conveyor.columns`
    describes them, and `conveyor.omitted` lists what `transform` does and the graph does not.

    Example:
        >>> conveyor.export(model, "model.pt2")
        >>> program = torch.export.load("model.pt2").module()
        >>> torch.allclose(program(x), model(x), atol=1e-4)
        True
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".pt2", ".onnx"):
        raise OptionError(f"Cannot export to {path}. The name must end in .pt2 or .onnx.")
    check_writable(Path(path))
    if suffix == ".onnx":
        require("onnxscript", "onnx")
    if isinstance(model, Calculator):
        is_panel = model.smoother is not None and not model.takes_sequences
        _warn_of_omissions([_PANEL_OMISSION] if is_panel else [])
        _warn_of_slowness(model, suffix)
        programs.export_calculator(model, path)
    elif not hasattr(model, "_table_model"):
        raise ArgumentTypeError(
            f"Expected what conveyor.fit returns, or a fitted ConveyorImputer, not {type(model).__name__}. "
            "conveyor.calibrate(net, x) makes such a model of a conveyor."
        )
    elif suffix == ".onnx":
        omissions = _omissions(model._table_model())
        _warn_of_omissions(omissions)
        _warn_of_slowness(model.model_, suffix)
        _export_imputer(model, omissions, path)
    else:
        raise OptionError(
            "A .pt2 program cannot take words. Export to .onnx, or export the imputer's model_."
        )


def _export_imputer(imputer: "ConveyorImputer", omissions: list[str], path: str | os.PathLike[str]) -> None:
    # These need the extra.
    from conveyor.exporting import table_graph
    from conveyor.exporting.table_module import TableModule

    model = imputer._table_model()
    layout = imputer._layout
    table_graph.check_names(layout)

    calculator = programs.frozen_copy(model.calculator).cpu()
    example = programs.example_rows(calculator)[:, model.encoder.first_columns].double()
    core = programs.to_onnx(TableModule(model, calculator).eval(), example)
    indicators = dict(
        zip(imputer._indicated, layout.indicator_names(imputer._indicated, layout.names), strict=True)
    )
    metadata: dict[str, Any] = {
        "conveyor": calculator.notes,
        "conveyor.columns": table_graph.describe_columns(layout),
        "conveyor.omitted": omissions,
    }
    graph = table_graph.with_columns(core, layout, indicators)
    programs.save_onnx(graph, {key: json.dumps(value) for key, value in metadata.items()}, path)


def _omissions(model: "TableModel") -> list[str]:
    """What `transform` does with this model's tables, and a graph does not."""
    encoder = model.encoder
    omissions = [_PANEL_OMISSION] if model.is_panel else []
    coupled = [quoted(encoder.fields[j].column.name) for j in sorted(model.coupled_fields())]
    if coupled:
        omissions.append(
            f"It rounds {listed(coupled, last='and')} each alone, which may break an exact sum."
        )
    rules = dict.fromkeys(rule.text for rule in model.rules if not rule.is_kept_by_calculator)
    if rules:
        omissions.append(f"Its fills may break these rules: {'; '.join(rules)}.")
    if encoder.max_gap is not None:
        omissions.append("It fills outages of any length.")
    markers = sorted(
        quoted(marker.cell) for marker in encoder.gaps.of_any_column().find_censoring_markers()
    )
    if markers:
        omissions.append(f"It takes no detection limits from markers such as {markers[0]}.")
    parsed = [quoted(field.column.name) for field in encoder.fields if field.is_parsed_from_text]
    if parsed:
        omissions.append(
            f"It parses no text in {listed(parsed, last='and')}. Give numbers, or days since 1970."
        )
    return omissions


def _warn_of_omissions(omissions: list[str]) -> None:
    if omissions:
        warnings.warn(
            " ".join(["The export leaves something out.", *omissions]), OptionWarning, stacklevel=4
        )


def _warn_of_slowness(model: Calculator, suffix: str) -> None:
    blend = model.blend
    fills_by_mixtures = not blend.is_dense and blend.variance_model is None
    if not (fills_by_mixtures or is_censored(model)):
        return
    n_steps = len(blend.mixtures()[0]) * blend.in_features
    if model.relations is not None:
        n_steps += len(model.relations.constants) ** 2
    takes_minutes = suffix == ".onnx" and n_steps > _SOLVE_STEPS_PER_MINUTE
    cost = "take minutes, and will be slow to run" if takes_minutes else "be slow to run"
    remedy = "The method carleman, conveyor.distil or conveyor fit --distil gives a fast one."
    if blend.is_dense:
        remedy = "Its bounds cause that."
    message = f"This model solves a system for each row, so its export will {cost}. {remedy}"
    warnings.warn(message, PerformanceWarning, stacklevel=4)
