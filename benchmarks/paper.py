"""The experiments of the paper's §5 on elections.csv and myocardial.csv."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import conveyor
from benchmarks.harness.markdown import Table
from benchmarks.harness.run import Run
from conveyor.metrics import MAE, Approximation, CategoryAccuracy

METHODS: tuple[Any, ...] = ("linear", "quasilinear", "soc")
FACTORS = (1, 4, 10)
REPEATS = 10
TABLE_1 = {"linear": (30.6, 55.4, 85.5), "quasilinear": (41.5, 70.5, 95.7), "soc": (47.5, 78.1, 96.1)}


def fit_as_printed(
    x: Tensor, method: Any, factors: int, shrinkage: float | None = 0
) -> conveyor.Calculator:
    """Fit the unscaled table, by default with the formulas as the paper prints them."""
    return conveyor.fit(x, method, factors, scale=1, shrinkage=shrinkage, effort="fast")


def approximation(x: Tensor) -> Iterator[list[Any]]:
    """The paper's Table 1: each method's approximation by the number of factors, with the published one."""
    for method in METHODS:
        model = fit_as_printed(x, method, max(FACTORS))
        everywhere = torch.ones_like(x)
        ours = [float(Approximation()(model.reconstruct(x, k), x, everywhere)) for k in FACTORS]
        pairs = zip(ours, TABLE_1[method], strict=True)
        yield [method, *(f"{measured:.1f} ({published})" for measured, published in pairs)]


def gap_tests(x: Tensor, repeats: int) -> Iterator[list[Any]]:
    """The share of hidden cells that get the right sign, for 10, 25 and 50% of gaps."""
    generator = torch.Generator().manual_seed(0)
    shares = (0.1, 0.25, 0.5)
    masks = [torch.rand(repeats, *x.shape, generator=generator) < share for share in shares]

    def scores(fill: Any) -> list[float]:
        accuracies = []
        for repeated_masks in masks:
            fills = torch.stack([fill(x.masked_fill(mask, torch.nan)) for mask in repeated_masks])
            accuracies.append(100 * float(CategoryAccuracy()(fills.sign(), x, repeated_masks)))
        return accuracies

    def majority(table: Tensor) -> Tensor:
        return (table.nansum(0) + 0.5).expand_as(x)

    yield ["majority answer", *scores(lambda gappy: majority(x)), *scores(majority)]
    fitters = {
        f"{method}, {factors}": lambda table, m=method, k=factors: fit_as_printed(table, m, k)
        for method in METHODS
        for factors in FACTORS
    }
    fitters["auto, fast"] = lambda table: conveyor.fit(table, effort="fast")  # type: ignore[assignment,misc]
    for name, fit in fitters.items():
        yield [name, *scores(fit(x)), *scores(lambda gappy, fit=fit: fit(gappy)(gappy))]


def winners(x: Tensor) -> Iterator[list[Any]]:
    """The number of winners predicted correctly, with the election in the fit, and with it left out."""
    without_winner = x.clone()
    without_winner[:, -1] = torch.nan
    for method in METHODS:
        full_model = fit_as_printed(x, method, 4)
        seen = []
        unseen = []
        folds = [fit_as_printed(x[torch.arange(len(x)) != i], method, 4) for i in range(len(x))]
        for k in (1, 4):
            predictions = torch.stack(
                [fold.reconstruct(without_winner[i], k) for i, fold in enumerate(folds)]
            )
            seen.append(int((full_model.reconstruct(without_winner, k)[:, -1].sign() == x[:, -1]).sum()))
            unseen.append(int((predictions[:, -1].sign() == x[:, -1]).sum()))
        yield [method, *seen, *unseen]
    n_majority = int((x[:, -1] == x[:, -1].sum().sign()).sum())
    yield ["majority answer", *[n_majority] * 4]


def patients(frame: pd.DataFrame) -> Iterator[list[Any]]:
    """The share of coded cells that are reconstructed exactly, and the age's mean error in years."""
    x = torch.tensor(frame.to_numpy(float))
    age = frame.columns.get_loc("AGE")
    coded = ~x.isnan() & torch.tensor((frame.nunique() <= 10).to_numpy())
    ageless = x.clone()
    ageless[:, age] = torch.nan

    def metrics(repaired: Tensor, predicted: Tensor) -> list[float]:
        errors = (MAE()(table[:, age], x[:, age], ~x[:, age].isnan()) for table in (repaired, predicted))
        return [100 * float(CategoryAccuracy()(repaired.round(), x, coded)), *map(float, errors)]

    medians = x.nanmedian(0).values.expand_as(x)
    yield ["the column's median", *metrics(medians, medians)]
    model = conveyor.fit(x, "quasilinear", 20, shrinkage=0)
    for k in (15, 20):
        yield [f"{k} factors", *metrics(model.reconstruct(x, k), model.reconstruct(ageless, k))]


@torch.no_grad()
def measure(run: Run) -> Iterator[Table]:
    x = torch.tensor(pd.read_csv(run.file("elections.csv")).drop(columns="Year").to_numpy(float))
    frame = pd.read_csv(run.file("myocardial.csv")).drop(columns="ID")
    yield Table(["Table 1: ours (the paper's)", *map(str, FACTORS)], list(approximation(x)))
    tests = [f"test {number}, {share}%" for number in (1, 2) for share in (10, 25, 50)]
    yield Table(["right signs, %", *tests], list(gap_tests(x, REPEATS)), decimals=0)
    header = ["right winners", "seen, 1 factor", "seen, 4", "left out, 1 factor", "left out, 4"]
    yield Table(header, list(winners(x)))
    header = ["repair", "coded cells right, %", "age, error in years", "age hidden"]
    yield Table(header, list(patients(frame)), decimals=1)
