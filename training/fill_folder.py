"""Fill every Parquet file of a folder with a run's model, and write them to another folder.

    python training/fill_folder.py runs/carleman/model.safetensors raw/ filled/ --device cuda

The model finds its columns by name, and further ones pass through. Each file is one batch, so a panel's
groups stay whole. For a file that is larger than the memory, use `conveyor fill`.
"""

import argparse
from pathlib import Path

import pyarrow.parquet as pq

import conveyor


def fill_file(imputer: conveyor.ConveyorImputer, source: Path, target: Path) -> int:
    """Fill one file, and give its number of rows. The target appears only once it is whole."""
    filled = imputer.transform(pq.ParquetFile(source).read())
    target.parent.mkdir(parents=True, exist_ok=True)
    unfinished = target.with_suffix(".unfinished")
    pq.write_table(filled, unfinished)
    unfinished.replace(target)
    return len(filled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("source", type=Path, help="a folder of .parquet files, which may have subfolders")
    parser.add_argument("target", type=Path, help="the folder for the filled files")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    paths = sorted(args.source.rglob("*.parquet"))
    if not paths:
        parser.error(f"{args.source} has no .parquet file.")
    if args.target.resolve().is_relative_to(args.source.resolve()):
        parser.error("The target must lie outside the source folder.")

    imputer = conveyor.ConveyorImputer.load(args.model).set_params(device=args.device)
    for path in paths:
        target = args.target / path.relative_to(args.source)
        print(f"{target}: {fill_file(imputer, path, target):,} rows")


if __name__ == "__main__":
    main()
