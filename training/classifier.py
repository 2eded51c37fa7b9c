"""Train a classifier end to end behind a conveyor, and cross-validate it beside mean filling."""

import json
import warnings
from pathlib import Path
from typing import Any

import jsonargparse
import lightning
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


class MeanFill(nn.Module):
    """The baseline's imputer. Columns are standardised, so their mean is zero."""

    def forward(self, x: Tensor) -> Tensor:
        return x.nan_to_num(0.0)


class Classifier(lightning.LightningModule):
    """An imputer, then a small network on the filled row and the indicators of its gaps."""

    def __init__(self, imputer: nn.Module, width: int) -> None:
        super().__init__()
        self.imputer = imputer
        self.head = nn.Sequential(nn.Dropout(0.2), nn.Linear(2 * width, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(torch.cat([self.imputer(x), x.isnan().float()], 1))[:, 0]

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        imputer: dict[str, Any] = {"params": self.imputer.parameters(), "lr": 3e-4}
        return torch.optim.AdamW([{"params": self.head.parameters()}, imputer], 1e-3, weight_decay=0.01)


def auc(imputer: nn.Module, train: TensorDataset, test: TensorDataset, epochs: int, seed: int) -> float:
    """Train a classifier behind `imputer`, and give its area under the ROC curve on `test`."""
    torch.manual_seed(seed)
    x, y = test.tensors
    model = Classifier(imputer, x.shape[1])
    with quiet("lightning.pytorch", "lightning.fabric"):
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", barebones=True)
        trainer.fit(model, DataLoader(train, batch_size=32, shuffle=True))
    with torch.no_grad():
        return float(roc_auc_score(y, model.eval()(x)))


def cross_validate(
    table: Path_fr,
    target: str,
    ignore: list[str],
    fit: dict[str, Any],
    folds: int = 5,
    epochs: int = 10,
    seed: int = 0,
    out: str = "runs/joint",
) -> dict[str, Any]:
    """The mean and the standard deviation of the AUC over stratified folds, for each imputer.

    Args:
        table: a CSV file. Its columns of numbers predict, but for ids.
        target: the column to predict: whether it has another value than its least.
        ignore: columns that must not be used.
        fit: arguments for `conveyor.fit`.
        folds: of the cross-validation.
        epochs: of each training.
        seed: for the folds and the networks.
        out: the folder for the resolved config and the metrics.
    """
    frame = pd.read_csv(table.absolute).dropna(subset=target)
    y = torch.tensor((frame[target] != frame[target].min()).to_numpy(), dtype=torch.float32)
    features = frame.drop(columns=[target, *ignore]).select_dtypes("number")
    features = features.drop(columns=[name for name in features if name.lower() == "id"])
    results: dict[str, list[float]] = {}
    for train, test in StratifiedKFold(folds, shuffle=True, random_state=seed).split(features, y):
        seen = features.iloc[train]
        standardised = (features - seen.mean()) / seen.std().replace(0, 1)
        x = torch.tensor(standardised.to_numpy(np.float32))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Columns .* are empty")
            frozen = conveyor.fit(x[train], **fit).requires_grad_(False)
            tuned = conveyor.fit(x[train], **fit).requires_grad_(True)
        train_set = TensorDataset(x[train], y[train])
        test_set = TensorDataset(x[test], y[test])
        for name, imputer in (
            ("mean", MeanFill()),
            ("conveyor, frozen", frozen),
            ("conveyor, end to end", tuned),
        ):
            results.setdefault(name, []).append(auc(imputer, train_set, test_set, epochs, seed))
    return {
        name: {"auc": np.mean(aucs), "deviation": np.std(aucs, ddof=1)} for name, aucs in results.items()
    }


def main() -> None:
    parser = jsonargparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", action="config")
    parser.add_function_arguments(cross_validate)
    config = parser.parse_args()
    config.pop("config")
    config.table = Path_fr(config.table.absolute)
    metrics = json.dumps(cross_validate(**config.as_dict()), indent=2)
    folder = Path(config.out)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(parser.dump(config))
    (folder / "metrics.json").write_text(metrics + "\n")
    print(metrics)


if __name__ == "__main__":
    main()
