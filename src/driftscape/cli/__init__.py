"""The ``driftscape`` command. It holds no science, and imports what is slow only when needed."""

import gc
from typing import Any

import click

from driftscape import __version__
from driftscape.cli.admixture import compare, demo, fit
from driftscape.cli.demes import lattice, star
from driftscape.cli.field import field
from driftscape.cli.inspect import inspect
from driftscape.cli.migration import migration
from driftscape.cli.running import report
from driftscape.cli.simulate import simulate
from driftscape.cli.stopping import shortage, sigterm_as_ctrl_c
from driftscape.errors import InputError
from driftscape.options import command_line


class _Refusal(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with command_line():
            return self._invoke_plainly(ctx)

    def _invoke_plainly(self, ctx: click.Context) -> Any:
        """End with one line, never a traceback, when the cause is the input or the machine."""
        try:
            with sigterm_as_ctrl_c():
                return super().invoke(ctx)
        except InputError as error:
            raise _Refusal(str(error)) from None
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Finished work is kept: run the same command to carry on.", err=True)
            ctx.exit(130)
        except Exception as error:
            if line := shortage(error):
                raise _Refusal(line) from None
            raise


@click.group(cls=_Commands, commands=[demo, inspect, fit, compare, migration, lattice, star, field, simulate, report])
@click.version_option(__version__, prog_name="driftscape")
def main() -> None:
    """Distinct populations or one gradient? Spatial population genetics from allele counts."""
    # Importing the libraries and drawing make millions of objects that last, and collecting among them took seconds.
    gc.set_threshold(100_000, 20, 100)
