"""`python -m conveyor`, which is how torchrun starts the command."""

from conveyor.cli.main import run

if __name__ == "__main__":
    run()
