"""`python -m conveyor`, which is how torchrun starts the command."""

from conveyor.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
