"""The commands gathered, and their failures turned into one line each."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from volpm.cli.backtest import backtest
from volpm.cli.book import book
from volpm.cli.fit import fit
from volpm.cli.forecast import forecast
from volpm.cli.options import with_groups
from volpm.cli.output import say
from volpm.cli.select import select
from volpm.cli.simulate import simulate
from volpm.errors import VolpmError, VolpmWarning
from volpm.version import __version__

# Typer has its own copy of Click in some releases, and exports this class's child alone.
UsageError: Any = typer.BadParameter.__base__


class Commands(TyperGroup):
    """Exits with 1 after bad input, with 2 after bad arguments and with 130 after Ctrl-C."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", VolpmWarning)
                warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
                status = super().main(*args, **{**kwargs, "standalone_mode": False})
        except UsageError as error:
            command = error.ctx.command_path if error.ctx else "volpm"
            status = _fail(f"{error.format_message()} See '{command} --help'.", 2)
        except (VolpmError, OSError) as error:
            status = _fail(str(error))
        except MemoryError:
            status = _fail("Out of memory. Use a shorter sample, or ask for fewer paths or rows.")
        except typer.Abort:
            status = 130
        sys.exit(status or 0)


def _fail(message: str, status: int = 1) -> int:
    say("Error: " + " ".join(message.splitlines()))
    return status


app = typer.Typer(
    cls=Commands, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="rich"
)


@app.callback(invoke_without_command=True)
def volpm(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """GARCH-type volatility models, from a file of prices or returns.

    \b
    Examples:
      volpm fit
      volpm fit prices.csv --model egarch --report report.html
      volpm forecast prices.csv --horizon 10
      volpm book prices.csv --positions book.csv
    """
    if version:
        typer.echo(f"volpm {__version__}")
        raise typer.Exit()
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


for _command in (fit, forecast, book, backtest, select, simulate):
    app.command()(with_groups(_command))
