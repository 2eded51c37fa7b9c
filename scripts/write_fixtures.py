"""Store small models with a built wheel, so that the tests can check that later releases open them.

    pip wheel --no-deps -w dist .
    python scripts/write_fixtures.py dist/neural_conveyor-*.whl

The files go to tests/saved/VERSION, which must not exist yet: a release's fixtures are never written
again. Only public names are used here, so the script needs nothing but the wheel.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import pandas as pd
import torch
from torch import Tensor

import conveyor
from conveyor.tuning import ConveyorModule, GapsDataModule

ROOT = Path(__file__).resolve().parent.parent
SEED = 7
N_DRAWS = 2
N_RECORDED_ROWS = 16


def with_gaps(x: np.ndarray, rng: np.random.Generator, share: float = 0.15) -> Tensor:
    return torch.from_numpy(np.where(rng.random(x.shape) < share, np.nan, x))


def curve_table(rng: np.random.Generator) -> Tensor:
    """Rows near one curve, with a skewed column, a mostly zero one and a constant one."""
    t = rng.uniform(-1, 1, 200)
    noise = 0.05 * rng.normal(size=(5, len(t)))
    columns = [
        t + noise[0],
        1000 + 100 * (t**2 + noise[1]),
        np.sin(2.5 * t) + noise[2],
        5 * np.exp(1.5 * t + noise[3]),
        np.round(3 * np.maximum(t + noise[4] - 0.3, 0)),
        np.full_like(t, 4),
    ]
    return with_gaps(np.column_stack(columns), rng)


def wide_table(rng: np.random.Generator) -> Tensor:
    """More columns than rows, which makes a mixture neuron's covariance low-rank."""
    x = rng.normal(size=(8, 2)) @ rng.normal(size=(2, 302))
    return with_gaps(x + 0.1 * rng.normal(size=x.shape), rng)


def mixed_table(rng: np.random.Generator) -> Tensor:
    """A sum, a step, a column of wide range, and one-hot categories of 3 and of 8 levels."""
    a, b, size, *noise = rng.normal(size=(6, 90))
    few = (b + 0.3 * noise[0] > 0.5).astype(int) + (a > 0)
    many = rng.integers(8, size=len(a))
    step = 3.0 * ((a > 0.3) ^ (b > 0)) + 0.1 * noise[1]
    numbers = [a, b, a + b, step, many * 3 % 8 + 0.1 * noise[2], np.exp(2 * a + 0.3 * size)]
    x = np.column_stack([*numbers, np.eye(3)[few], np.eye(8)[many]])
    gaps = (rng.random((len(x), 8)) < 0.15).repeat([1] * 6 + [3, 8], axis=1)
    return torch.from_numpy(np.where(gaps, np.nan, x))


def censored_table(rng: np.random.Generator) -> Tensor:
    """Lognormal columns whose values below 0.5 are missing."""
    x = np.exp(rng.normal(size=(200, 1)) + 0.4 * rng.normal(size=(200, 3)))
    return torch.from_numpy(np.where(x < 0.5, np.nan, x))


def fit_calculators() -> dict[str, tuple[Any, Tensor]]:
    """Models that between them hold every stored class, each with the table of its fit."""
    rng = np.random.default_rng(0)
    curve = curve_table(rng)
    wide = wide_table(rng)
    mixed = mixed_table(rng)
    censored = censored_table(rng)
    paper = {"factors": 2, "shrinkage": 0.02}
    categories = [range(6, 9), range(9, 17)]
    fits: dict[str, tuple[Tensor, str, dict[str, Any]]] = {
        "linear": (curve, "linear", {**paper, "dimensions": 2, "bounds": (-0.5, None)}),
        "carleman": (curve, "quasilinear", paper),
        "polynomial": (curve, "quasilinear", {**paper, "converters": "polynomial"}),
        "spline": (curve, "quasilinear", {**paper, "converters": "spline"}),
        "soc": (curve, "soc", {**paper, "nodes": 5}),
        "broken-line": (curve, "soc", {**paper, "nodes": 6, "converters": "broken_line", "closed": True}),
        "soft": (curve, "soft", {"nodes": 8, "warp": True, "factors": 2, "robust": True}),
        "layers": (mixed, "carleman", {"nodes": 2, "factors": 2, "width": 4, "categories": categories}),
        "low-rank": (wide, "soft", {"nodes": 1, "factors": 1}),
        "trees": (mixed, "auto", {"nodes": 2, "categories": categories, "robust": True}),
        "censored": (censored, "soft", {"nodes": 2, "bounds": (None, 0.5)}),
    }
    fitted = {
        name: (conveyor.fit(x, method, effort="fast", **options), x)  # type: ignore[arg-type]
        for name, (x, method, options) in fits.items()
    }
    student = conveyor.distil(fitted["trees"][0], mixed, factors=2, dimensions=4, steps=20)
    tuned = conveyor.finetune(fitted["carleman"][0], curve, factors=3, epochs=2, synthetic=0)
    windows = with_gaps(rng.normal(size=(20, 8, 1)).cumsum(1) + 0.2 * rng.normal(size=(20, 8, 3)), rng)
    of_windows = conveyor.fit(windows, "soft", effort="fast", nodes=2, sequences=True)
    return fitted | {
        "dense": (student.double(), mixed),
        "fine-tuned": (tuned, curve),
        "windows": (of_windows, windows),
    }


def spoiled_rows(x: Tensor) -> Tensor:
    """The first rows, with a unit error, a sentinel, a swapped value and a gross outlier."""
    rows = x[: 4 if x.shape[1] > 100 else N_RECORDED_ROWS].clone()
    rows[0, 1] *= 10
    rows[1, 0] = -999
    rows[2, 2] = x[:, 2].nan_to_num().max()
    rows[3, 1] = 1e6
    return rows


@torch.no_grad()
def calculator_results(model: Any, x: Tensor) -> dict[str, Any]:
    low, high = model.interval(x)
    repaired, flags, scores = model.repair(x)
    results = {
        "x": x,
        "fills": model(x),
        "low": low,
        "high": high,
        "repaired": repaired,
        "flags": flags,
        "scores": scores,
        "draws": model.sample(x, N_DRAWS, torch.Generator().manual_seed(SEED)),
        "reconstructed": model.reconstruct(x),
        "encoded": model.encode(x),
    }
    tables = {name: result.tolist() for name, result in results.items()}
    return {"tables": tables, "summary": model.summary(), "notes": model.notes}


def write_calculators(folder: Path) -> None:
    fitted = fit_calculators()
    for name, (model, x) in fitted.items():
        conveyor.save(model, folder / f"{name}.safetensors")
        torch.save(model, folder / f"{name}.pt")
        write_json(folder / f"{name}.json", calculator_results(model, spoiled_rows(x)))
    for name in ("trees", "censored"):
        parent = torch.nn.Sequential(fitted[name][0])
        torch.save(parent.state_dict(), folder / f"{name}.state_dict")
    write_checkpoint(folder, *fitted["soft"])


def write_checkpoint(folder: Path, model: Any, x: Tensor) -> None:
    """One epoch of five steps, as Lightning stores it."""
    module = ConveyorModule(model, learning_rate=0.001, epochs=2)
    trainer = lightning.Trainer(
        max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(module, GapsDataModule(model, x, batch_size=32, steps_per_epoch=5))
    trainer.save_checkpoint(folder / "checkpoint.ckpt")
    write_json(folder / "checkpoint.json", calculator_results(module.model, spoiled_rows(x)))


def panel_frame(rng: np.random.Generator) -> pd.DataFrame:
    """Eight visits of each of 25 patients, with one column that is constant for a patient."""
    weight = (rng.normal(75, 12, (25, 1)) + rng.normal(0, 0.5, (25, 8)).cumsum(1)).ravel()
    cells = {
        "weight": weight.round(1),
        "waist": (weight + rng.normal(15, 2, 200)).round(),
        "height": rng.normal(170, 9, 25).round().repeat(8),
    }
    frame = pd.DataFrame(cells).mask(rng.random((200, 3)) < 0.15)
    frame.loc[2, "weight"] = 750
    return frame.assign(patient=np.arange(200) // 8, week=np.arange(200) % 8 * 2)


def survey_frame(rng: np.random.Generator) -> pd.DataFrame:
    """A question that only smokers answer, a grade, parts with their total, and a detection limit."""
    smokes = rng.random(200) < 0.5
    level = np.exp(rng.normal(size=200) + smokes).round(2)
    adults = rng.integers(1, 5, 200)
    children = rng.integers(0, 9, 200)
    frame = pd.DataFrame(
        {
            "smokes": np.where(smokes, "yes", "no"),
            "grade": np.array(["low", "medium", "high"])[np.digitize(level, [1, 3])],
            "adults": adults,
            "children": children,
            "people": adults + children,
        }
    ).mask(rng.random((200, 5)) < 0.1)
    return frame.assign(
        cigarettes=np.where(smokes, rng.integers(1, 40, 200), np.nan),
        cotinine=np.where(level < 0.5, "<0.5", level.astype(str)),
    )


def orders_frame(rng: np.random.Generator) -> pd.DataFrame:
    """A product, an order, a lookup, a condition and an angle."""
    shop = rng.integers(8, size=200)
    quantity = rng.integers(1, 30, 200)
    price = rng.uniform(2, 20, 200).round(2)
    ordered = rng.integers(1, 300, 200)
    frame = pd.DataFrame(
        {
            "shop": np.array(list("abcdefgh"))[shop],
            "town": np.array(["Ely", "Hull", "Bath", "York"])[shop // 2],
            "quantity": quantity,
            "price": price,
            "amount": (quantity * price).round(2),
            "ordered": ordered,
            "shipped": ordered + rng.poisson(2, 200),
            "postage": np.where(quantity > 20, 0, rng.uniform(2, 9, 200).round(1)),
            "heading": (45 * shop + rng.normal(0, 20, 200)).round() % 360,
        }
    )
    return frame.mask(rng.random(frame.shape) < 0.1)


def write_imputers(folder: Path) -> None:
    """Each imputer as a pickle, and its model as a file for the command."""
    rng = np.random.default_rng(1)
    frames: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "orchard": (pd.read_csv(ROOT / "examples" / "orchard.csv", nrows=70), {"robust": True}),
        "panel": (panel_frame(rng), {"method": "soft", "group": "patient", "time": "week", "robust": True}),
        "survey": (survey_frame(rng), {"method": "soft", "missing_values": ["<0.5"]}),
        "orders": (orders_frame(rng), {"method": "soft", "rules": ["quantity > 20 => postage = 0"]}),
    }
    for name, (frame, options) in frames.items():
        imputer = conveyor.ConveyorImputer(effort="fast", options={"nodes": 2}, **options).fit(frame)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(imputer))
        model_path = folder / f"{name}.model"
        conveyor.save(imputer.model_, model_path)
        rows_path = folder / f"{name}.csv"
        frame.head(24).to_csv(rows_path, index=False)
        record = {
            "tables": imputer_results(imputer, pd.read_csv(rows_path)),
            "command": command_results(rows_path, model_path, options.get("missing_values", [])),
            "notes": imputer.model_.notes,
        }
        write_json(folder / f"{name}.json", record)


def imputer_results(imputer: Any, rows: pd.DataFrame) -> dict[str, Any]:
    low, high = imputer.interval(rows)
    repaired, flags, scores = imputer.repair(rows)
    results = {
        "fills": imputer.transform(rows),
        "low": low,
        "high": high,
        "repaired": repaired,
        "flags": flags,
        "scores": scores,
        "draws": pd.concat(imputer.sample(rows, N_DRAWS, seed=SEED)),
    }
    return {name: result.to_dict("list") for name, result in results.items()}


def command_results(rows: Path, model: Path, markers: list[str]) -> list[dict[str, Any]]:
    """What the command writes with a saved model, beside the arguments that gave it."""
    runs = []
    for job in (["fill"], ["repair"], ["fill", f"--draws={N_DRAWS}", f"--seed={SEED}"]):
        words = [*job, *(f"--missing={marker}" for marker in markers)]
        command = [sys.executable, "-m", "conveyor", *words, str(rows), "--model", str(model)]
        done = subprocess.run(command, check=True, capture_output=True, text=True)
        runs.append({"words": words, "output": done.stdout})
    return runs


def write_json(path: Path, record: dict[str, Any]) -> None:
    path.write_text(json.dumps(record) + "\n", "utf-8")


def write_all(saved: Path) -> None:
    folder = saved / conveyor.__version__
    if folder.exists():
        sys.exit(f"{folder} exists, and a release's fixtures are never written again. Raise the version.")
    folder.mkdir(parents=True)
    warnings.simplefilter("ignore")
    write_calculators(folder)
    write_imputers(folder)
    print(f"Wrote {folder} with {Path(conveyor.__file__).parent}.")


def run_with_wheel(wheel: Path, saved: Path) -> int:
    """Install the wheel apart, and run this script again with that package first on the path."""
    with tempfile.TemporaryDirectory() as target:
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target]
        subprocess.run([*install, str(wheel)], check=True)
        command = [sys.executable, __file__, str(wheel), "--saved", str(saved), "--installed"]
        return subprocess.run(command, cwd=target, env=os.environ | {"PYTHONPATH": target}).returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("--saved", type=Path, default=ROOT / "tests" / "saved", help="the parent folder")
    parser.add_argument("--installed", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.installed:
        write_all(args.saved)
    else:
        sys.exit(run_with_wheel(args.wheel.resolve(), args.saved.resolve()))
