"""Results as Markdown tables."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Row = Sequence[Any]


class Table(NamedTuple):
    """A table of results. Its rows may still be unmeasured, and are printed as they come."""

    header: Sequence[str]
    rows: Iterable[Row]
    decimals: int = 2

    def show(self) -> None:
        print(f"\n| {' | '.join(self.header)} |")
        print("|" + "---|" * len(self.header))
        for row in self.rows:
            print(f"| {' | '.join(map(self._as_text, row))} |", flush=True)

    def _as_text(self, cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return "" if np.isnan(cell) else f"{cell:,.{self.decimals}f}"


def geometric_mean(ratios: Any) -> Any:
    """That of each column of ratios (tables, ...), less any NaN."""
    return np.exp(np.nanmean(np.log(ratios), 0))


def with_summary(rows: Iterable[Row], worst: Sequence[Callable[..., Any]]) -> Iterator[Row]:
    """Rows of a name and some ratios, then their geometric means and, by `min` or `max`, their worst."""
    ratios = []
    for row in rows:
        ratios.append(row[1:])
        yield row
    yield ["geometric mean", *geometric_mean(ratios)]
    yield ["worst", *(pick(column) for pick, column in zip(worst, np.transpose(ratios), strict=True))]
