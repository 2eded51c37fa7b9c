"""Fit a model to a table, and optionally fine-tune it.

    python training/train.py --config configs/NAME.yaml

It is `conveyor fit --config`, as a script to hand to torchrun or a scheduler.
"""

import sys

from conveyor.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
