"""Cross-validate a classifier behind a conveyor, beside one behind mean filling."""

import json
import time
from pathlib import Path
from typing import Any

import jsonargparse
import numpy as np
import pandas as pd
import torch
from jsonargparse.typing import Path_fr
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import conveyor
from conveyor.quiet import quiet

BATCH_SIZE = 32


def mean_filled_features(imputer: conveyor.ConveyorImputer, x: Tensor) -> Tensor:
    """The baseline: the layer's features with zero in the gaps, which is each column's mean."""
    features = imputer.to_module()(x)
    features[:, : x.shape[1]][x.isnan()] = 0
    return features


def train_and_test(
    layer: nn.Module, train: TensorDataset, test: TensorDataset, epochs: int, seed: int
) -> float:
    """Train a small network behind `layer`, and give its area under the ROC curve on `test`."""
    torch.manual_seed(seed)
    x, y = test.tensors
    width = layer(x[:1]).shape[1]
    head = nn.Sequential(nn.Dropout(0.2), nn.Linear(width, 32), nn.ReLU(), nn.Linear(32, 1))
    network = nn.Sequential(layer, head)
    groups: list[dict[str, Any]] = [
        {"params": head.parameters()},
        {"params": layer.parameters(), "lr": 3e-4},
    ]
    optimiser = torch.optim.AdamW(groups, 1e-3, weight_decay=0.01)
    for _ in range(epochs):
        for rows, labels in DataLoader(train, BATCH_SIZE, shuffle=True):
            optimiser.zero_grad()
            nn.functional.binary_cross_entropy_with_logits(network(rows)[:, 0], labels).backward()
            optimiser.step()
    with torch.no_grad():
        return float(roc_auc_score(y, network.eval()(x)))


def compare(
    features: pd.DataFrame,
    labels: np.ndarray,
    fit: dict[str, Any],
    distil: dict[str, Any] | None,
    folds: int,
    epochs: int,
    seed: int,
) -> dict[str, Any]:
    """For each way to fill, the AUC's mean and deviation over the folds, and a training's seconds."""
    y = torch.tensor(labels, dtype=torch.float32)
    aucs: dict[str, list[float]] = {}
    seconds: dict[str, float] = {}
    for train, test in StratifiedKFold(folds, shuffle=True, random_state=seed).split(features, labels):
        # A held-out row may have a level that the fit has not seen, which would warn.
        with quiet():
            imputer = conveyor.ConveyorImputer(options=fit).fit(features.iloc[train])
            x = imputer.to_tensor(features)
            # A frozen layer gives the same features in every epoch, so they are computed once.
            variants = {
                "mean": (nn.Identity(), mean_filled_features(imputer, x)),
                "conveyor, frozen": (nn.Identity(), imputer.to_module()(x)),
                "conveyor, end to end": (imputer.to_module().requires_grad_(), x),
            }
            if distil is not None:
                student = conveyor.distil(imputer, features.iloc[train], **distil)
                variants["distilled, frozen"] = (nn.Identity(), student.to_module()(x))
                variants["distilled, end to end"] = (student.to_module().requires_grad_(), x)
        for name, (layer, inputs) in variants.items():
            start = time.process_time()
            train_set = TensorDataset(inputs[train], y[train])
            test_set = TensorDataset(inputs[test], y[test])
            aucs.setdefault(name, []).append(train_and_test(layer, train_set, test_set, epochs, seed))
            seconds[name] = seconds.get(name, 0) + (time.process_time() - start) / folds
    return {
        name: {"auc": np.mean(scores), "deviation": np.std(scores, ddof=1), "seconds": seconds[name]}
        for name, scores in aucs.items()
    }


def cross_validate(
    table: Path_fr,
    target: str,
    ignore: list[str],
    fit: dict[str, Any],
    distil: dict[str, Any] | None = None,
    folds: int = 5,
    epochs: int = 10,
    seed: int = 0,
    out: str = "runs/joint",
) -> dict[str, Any]:
    """Compare the ways to fill a table, by the AUC of a classifier behind each.

    Args:
        table: a CSV file. Its numbers, dates and categories predict.
        target: the column to predict: whether it has another value than its least.
        ignore: columns that must not be used.
        fit: arguments for `conveyor.fit`.
        distil: arguments for `conveyor.distil`, or null to try no student.
        folds: of the cross-validation.
        epochs: of each training.
        seed: for the folds and the networks.
        out: the folder for the resolved config and the metrics.
    """
    frame = pd.read_csv(table.absolute).dropna(subset=target)
    labels = (frame[target] != frame[target].min()).to_numpy()
    return compare(frame.drop(columns=[target, *ignore]), labels, fit, distil, folds, epochs, seed)


def main() -> None:
    parser = jsonargparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", action="config")
    parser.add_function_arguments(cross_validate)
    config = parser.parse_args()
    config.pop("config")
    config.table = Path_fr(config.table.absolute)
    metrics = cross_validate(**config.as_dict())
    folder = Path(config.out)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(parser.dump(config))
    (folder / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
    print(pd.DataFrame(metrics).T.rename({"mean": "mean filling"}).round(3))
    print(f"Saved the resolved config and these metrics in {folder}.")


if __name__ == "__main__":
    main()
