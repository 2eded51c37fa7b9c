"""Install the lowest version of each dependency that pyproject.toml allows, and run the tests on those."""

import argparse
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def pins() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [
        *project["dependencies"],
        *(own for extra in project["optional-dependencies"].values() for own in extra),
    ]
    bounds = (re.match(r"([\w.-]+)(?:\[.*])?>=([\d.]+)", own) for own in wanted)
    return [f"{own[1]}=={own[2]}" for own in bounds if own]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Further arguments go to pytest.")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="for the environment (default: a temporary one)"
    )
    args, more = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, constraints = args.keep or Path(scratch), Path(scratch) / "lowest.txt"
        venv.create(folder, with_pip=True)
        constraints.write_text("\n".join(pins()))
        python = folder.resolve() / "bin" / "python"
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "-c", constraints, "-e", f"{ROOT}[dev]"], check=True
        )
        sys.exit(subprocess.run([python, "-m", "pytest", "-q", *more], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
