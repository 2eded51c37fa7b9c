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
    """A pin `name==version` for each requirement that has a lower bound, those of the extras included."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = list(project["dependencies"])
    for extra in project["optional-dependencies"].values():
        requirements += extra
    matches = (re.match(r"([\w.-]+)(?:\[.*])?>=([\d.]+)", requirement) for requirement in requirements)
    return [f"{match[1]}=={match[2]}" for match in matches if match]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Further arguments go to pytest.")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="for the environment (default: a temporary one)"
    )
    args, pytest_args = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        constraints = Path(scratch) / "lowest.txt"
        constraints.write_text("\n".join(pins()))
        python = folder.resolve() / "bin" / "python"
        if not python.exists():
            venv.create(folder, with_pip=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "-c", constraints, "-e", f"{ROOT}[dev]"], check=True
        )
        sys.exit(subprocess.run([python, "-m", "pytest", "-q", *pytest_args], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
