"""What a fitted model tells of itself: a summary, and its neurons' weights by column name."""

from collections import Counter
from itertools import product
from typing import TYPE_CHECKING

from torch import Tensor

from conveyor.model.parts import ModelParts
from conveyor.model.steps import steps_of
from conveyor.nn.neuron import Neuron

if TYPE_CHECKING:
    import pandas as pd

_PANEL_REMARK = (
    "The Calculator on its own sees single rows. Only the imputer and the command use a group's other rows."
)


def summary(model: ModelParts, errors: Tensor, stds: Tensor) -> str:
    """What the fit chose and found, and a table of each column's expected error and standard deviation."""
    lines = [model.notes["choice"], *model.notes.get("findings", ())]
    if model.takes_sequences:
        lines.append("Fills also use the other rows of their window.")
    elif model.smoother is not None:
        lines.append(_PANEL_REMARK)
    lines.append("expected error   deviation  column")
    names = model.notes.get("names", range(len(stds)))
    for error, std, name in zip(errors.tolist(), stds.tolist(), names, strict=True):
        lines.append(f"{error:>14.4g}  {std:>10.4g}  {name}")
    return "\n".join(lines)


def feature_labels(model: ModelParts) -> list[str | int]:
    """A label for each of the neurons' d features: its column's name, or its number if there are no names.

    A category with several features has them numbered, as in `variety[0]`.
    """
    names = model.notes.get("names", range(len(model.columns.centre)))
    active = model.columns.active.tolist()
    columns = steps_of(model).predictor.coding.feature_columns(len(active))
    labels = [names[active[column]] for column in columns]
    totals = Counter(labels)
    seen: Counter[str | int] = Counter()
    for index, label in enumerate(labels):
        if totals[label] > 1:
            labels[index] = f"{label}[{seen[label]}]"
            seen[label] += 1
    return labels


def weights_frame(neuron: Neuron, labels: list[str | int]) -> "pd.DataFrame":
    """A copy of a neuron's weights, with a column for each feature and a row for each vector."""
    import pandas as pd

    rows = {}
    for path, module in neuron.named_modules():
        for name in getattr(module, "_feature_weights", ()):
            weights = getattr(module, name).numpy(force=True)
            for index in product(*map(range, weights.shape[:-1])):
                suffix = f"[{', '.join(map(str, index))}]" if index else ""
                rows[f"{path}.{name}{suffix}".removeprefix(".")] = weights[index].copy()
    return pd.DataFrame.from_dict(rows, orient="index", columns=labels)
