"""Time Conveyor's methods beside MissForest, on float32 arrays with 20% gaps.

Each speed is MissForest's time over the method's, and the error is the method's over MissForest's.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from imputers import IMPUTERS, Exported, Ours
from trial import Split, add_table_arguments, least_seconds, show, tables

import conveyor

_USUAL = ("default", "fast", "soft", "carleman", "linear", "quasilinear-8", "soc")


def fitted(name: str, split: Split, device: str) -> Any:
    imputer = IMPUTERS[name]()
    if isinstance(imputer, Ours):
        imputer.device = torch.device(device)
    return imputer.fit(split.train.astype(np.float32))


def measure(fill: Callable[[np.ndarray], np.ndarray], split: Split, n_rows: int) -> np.ndarray:
    """The seconds for a batch and for a row with the usual number of gaps, and the inverse of the RMSE."""
    test = split.test.astype(np.float32)
    batch = np.resize(test, (n_rows, test.shape[1]))
    row = test[np.isnan(test).sum(1) >= 0.2 * test.shape[1]][:1]
    (for_batch,) = least_seconds(partial(fill, batch), budget=2)
    (for_row,) = least_seconds(partial(fill, row), budget=1)
    return np.array([for_batch, for_row, 1 / split.errors(fill(test))["rmse"]])


def fills_of(name: str, split: Split, device: str) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """The ways in which a method fills, by their labels. A distilled model also runs in ONNX Runtime."""
    imputer = fitted(name, split, device)
    fills = {name: imputer.transform}
    if name == "distilled":
        fills["distilled, ONNX Runtime"] = Exported(imputer.model).transform
    return fills


def gain_from_workers(name: str, split: Split, n_rows: int, workers: int) -> list[Any]:
    """How much faster several workers are than one: if they share the rows, and in §3's pipeline."""
    model = fitted(name, split, "cpu").model.requires_grad_(False)
    x = torch.from_numpy(np.resize(split.test.astype(np.float32), (n_rows, split.test.shape[1])))
    alone, sharing, pipelined = least_seconds(
        partial(conveyor.fill_batches, model, x, devices=["cpu"]),
        partial(conveyor.fill_batches, model, x, devices=["cpu"] * workers),
        partial(conveyor.fill_batches, model, x, devices=["cpu"] * workers, pipeline=True),
    )
    return [name, alone / sharing, alone / pipelined]


def summary_row(label: str, ratios: np.ndarray) -> list[str]:
    """The geometric means of ratios (tables, 3), each with its worst."""
    batch, row, rmse = np.exp(np.log(ratios).mean(0))
    return [
        label,
        f"{batch:,.0f} ({ratios[:, 0].min():,.0f})",
        f"{row:,.0f} ({ratios[:, 1].min():,.0f})",
        f"{rmse:.2f} ({ratios[:, 2].max():.2f})",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--imputers", nargs="*", choices=IMPUTERS, default=_USUAL)
    parser.add_argument("--rows", type=int, default=40_000, help="in the batch to fill")
    parser.add_argument("--workers", type=int, help="compare so many workers with one instead")
    parser.add_argument(
        "--device", default="cpu", help="for Conveyor, such as cuda. MissForest has the CPU"
    )
    args = parser.parse_args()
    splits = {name: Split.of(table, "mcar20") for name, table in tables(args.tables, args.ignore)}

    if args.workers:
        for table_name, split in splits.items():
            rows = (gain_from_workers(name, split, args.rows, args.workers) for name in args.imputers)
            show([table_name, "sharing the rows", "pipeline"], rows)
        return

    ratios: dict[str, list[np.ndarray]] = {}
    for table_name, split in splits.items():
        missforest = measure(fitted("missforest", split, "cpu").transform, split, args.rows)
        for name in args.imputers:
            for label, fill in fills_of(name, split, args.device).items():
                ratios.setdefault(label, []).append(missforest / measure(fill, split, args.rows))
        show([table_name, "batch", "one row", "RMSE"], ([label, *of[-1]] for label, of in ratios.items()))
    rows = (summary_row(label, np.array(by_table)) for label, by_table in ratios.items())
    show(["geometric mean (worst)", "batch", "one row", "RMSE"], rows)


if __name__ == "__main__":
    main()
