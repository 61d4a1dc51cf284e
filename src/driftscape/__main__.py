"""Lets ``python -m driftscape`` run the command."""

from driftscape.cli import main

if __name__ == "__main__":
    main(prog_name="driftscape")
