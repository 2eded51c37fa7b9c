"""Fill every Parquet file of a folder with a run's model, batch by batch, and write them to another folder.

    python training/fill_folder.py runs/carleman/model.safetensors raw/ filled/ --device cuda

The model finds its columns by name, and further ones pass through. A panel's groups must not be cut up, so
fill those files with `conveyor fill`.
"""

import argparse
from pathlib import Path

import pyarrow.parquet as pq

import conveyor


def fill_file(imputer: conveyor.ConveyorImputer, source: Path, target: Path, batch_size: int) -> int:
    """Fill one file, and give its number of rows. The target appears only once it is whole."""
    file = pq.ParquetFile(source)
    target.parent.mkdir(parents=True, exist_ok=True)
    unfinished = target.with_suffix(".unfinished")
    with pq.ParquetWriter(unfinished, file.schema_arrow) as writer:
        for batch in file.iter_batches(batch_size):
            writer.write_batch(imputer.transform(batch))
    unfinished.replace(target)
    return int(file.metadata.num_rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("source", type=Path, help="a folder of .parquet files, which may have subfolders")
    parser.add_argument("target", type=Path, help="the folder for the filled files")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--batch-size", type=int, default=200_000, help="in rows")
    args = parser.parse_args()
    paths = sorted(args.source.rglob("*.parquet"))
    if not paths:
        parser.error(f"{args.source} has no .parquet file.")
    if args.target.resolve().is_relative_to(args.source.resolve()):
        parser.error("The target must lie outside the source folder.")

    imputer = conveyor.ConveyorImputer.load(args.model).set_params(device=args.device)
    for path in paths:
        target = args.target / path.relative_to(args.source)
        print(f"{target}: {fill_file(imputer, path, target, args.batch_size):,} rows")


if __name__ == "__main__":
    main()
