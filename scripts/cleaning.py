"""Run `conveyor repair` on a dirty CSV file, and compare the result with the file's clean version.

The two files must have the same rows and columns, in the same order.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from trial import show

# A clean version often drops the units, as in "12.0 oz." or "5%". That is no repair.
_QUANTITY = r"(?i)^(-?[\d.]+) ?(?:%|oz|ounce|$)"


def comparable(column: pd.Series) -> pd.Series:
    """Text without its stray spaces, quantities as floats, and NaN for a gap."""
    text = column.str.split().str.join(" ")
    numbers = pd.to_numeric(text.str.extract(_QUANTITY)[0], errors="coerce").round(9)
    return text.astype(object).mask(numbers.notna(), numbers)


def cells_of(path: Path) -> pd.Series:
    """All the cells of a file, column after column."""
    table = pd.read_csv(path, dtype=str)
    return pd.concat([comparable(column) for _, column in table.items()], ignore_index=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dirty", type=Path)
    parser.add_argument("clean", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "repaired.csv"
        subprocess.run([sys.executable, "-m", "conveyor", "repair", args.dirty, "-o", output], check=True)
        repaired = cells_of(output)
    dirty = cells_of(args.dirty)
    clean = cells_of(args.clean)

    is_wrong = dirty.notna() & (dirty != clean)
    is_changed = dirty.notna() & (dirty != repaired)
    is_lost = dirty.isna() & clean.notna()
    is_restored = repaired == clean
    n_mended = (is_wrong & is_restored).sum()
    figures = {
        "wrong cells": is_wrong.sum(),
        "mended": n_mended,
        "F1": 2 * n_mended / max(1, is_wrong.sum() + is_changed.sum()),
        "true cells changed": (is_changed & ~is_wrong).sum(),
        "lost cells": is_lost.sum(),
        "filled rightly": (is_lost & is_restored).sum(),
    }
    show(["table", *figures], [[args.dirty.name, *(f"{round(value, 3):g}" for value in figures.values())]])


if __name__ == "__main__":
    main()
