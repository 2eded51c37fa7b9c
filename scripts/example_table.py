"""Write examples/orchard.csv: made-up trees, with gaps and three wrong cells.

examples/orchard_validation.csv gets other trees, and no wrong cell.
"""

from pathlib import Path

import numpy as np
import pandas as pd

PATH = Path(__file__).resolve().parent.parent / "examples" / "orchard.csv"


def orchard(trees: int = 300, seed: int = 0, *, has_wrong_cells: bool = True) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    variety = rng.integers(3, size=trees)
    age = rng.uniform(2, 30, trees)
    watered = rng.random(trees) < 0.6

    def noise(share: float) -> np.ndarray:
        return rng.lognormal(0, share, trees)

    height = np.array([3.5, 5.0, 7.0])[variety] * (1 - np.exp(-age / 8)) * noise(0.04)
    girth = np.array([2.4, 3.0, 3.9])[variety] * age**0.9 * noise(0.05)
    crop = 2.5 * height**2 * np.exp(-(((age - 18) / 16) ** 2)) * (1 + 0.6 * watered) * noise(0.08)
    sugar = np.array([14.0, 11.0, 12.5])[variety] - 0.9 * watered + rng.normal(0, 0.25, trees)
    planted = np.datetime64("2025-01-01") - (age * 365).astype("m8[D]")
    table = pd.DataFrame(
        {
            "variety": np.array(["Cox", "Bramley", "Russet"])[variety],
            "planted": planted.astype(str),
            "watered": np.where(watered, "yes", "no"),
            "height_m": height.round(2),
            "girth_cm": pd.array(girth.round(), "Int64"),
            "crop_kg": crop.round(1),
            "sugar_brix": sugar.round(1),
        }
    )
    gaps = rng.random(table.shape) < 0.08
    if has_wrong_cells:
        gaps[[11, 47, 202]] = False
        table.loc[11, "height_m"] = round(10 * height[11], 1)
        table.loc[47, "sugar_brix"] = 4.1
        table.loc[202, "girth_cm"] = round(girth[202]) + 40
    table = table.mask(gaps)
    table.insert(0, "tree_id", [f"T{number:03}" for number in range(1, trees + 1)])
    return table


if __name__ == "__main__":
    orchard().to_csv(PATH, index=False, lineterminator="\n")
    others = orchard(150, seed=1, has_wrong_cells=False)
    others["tree_id"] = others.tree_id.str.replace("T", "V")
    others.to_csv(PATH.with_stem("orchard_validation"), index=False, lineterminator="\n")
