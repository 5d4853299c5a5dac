"""The command's entry point, and the one place where an error becomes a line on stderr."""

import gc
import importlib
import logging
import os
import sys

import click

from lowtide import __version__
from lowtide.errors import LowtideError, NotReadyError, printable

_EXIT_INTERRUPTED = 130  # As a shell reports Ctrl-C.

# Each command and its module under `commands`.
_COMMANDS = {
    "demo": "demo",
    "serve": "serve",
    "doctor": "doctor",
    **dict.fromkeys(("forecast", "impute", "backtest"), "forecast"),
    "check": "check",
    "intensity": "intensity",
    "compare": "compare",
    **dict.fromkeys(("schedule", "plan"), "schedule"),
    **dict.fromkeys(("run", "record"), "run"),
    **dict.fromkeys(("jobs", "savings"), "jobs"),
    "footprint": "footprint",
    "simulate": "simulate",
    **dict.fromkeys(("import", "export", "grids", "history", "issued", "accuracy", "watch"), "store"),
    **dict.fromkeys(("delete", "rename", "backup", "restore"), "admin"),
    **dict.fromkeys(("models", "set-model"), "models"),
    "finetune": "finetune",
    "fetch": "fetch",
    "zones": "zones",
}


class _LazyGroup(click.Group):
    """Imports a command's module only when that command is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        try:
            module = importlib.import_module(f"lowtide_cli.commands.{_COMMANDS[cmd_name]}")
        except ModuleNotFoundError as error:
            raise NotReadyError(f"{error.name} is not installed; a service's own image can only `serve`") from None
        commands = (value for value in vars(module).values() if isinstance(value, click.Command))
        return next(command for command in commands if command.name == cmd_name)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__)
def lowtide() -> None:
    """Forecast a grid's carbon intensity, and run jobs when and where it is lowest."""


def run(arguments: list[str] | None = None) -> int:
    """Run a command line, or for None this process's own, and give its exit code. Errors go to stderr."""
    debugging = os.environ.get("LOWTIDE_LOG_LEVEL") == "debug"
    logging.basicConfig(level=logging.WARNING, handlers=None if debugging else [logging.NullHandler()])
    try:
        return lowtide(arguments, prog_name="lowtide", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except click.Abort:
        return _fail("interrupted", _EXIT_INTERRUPTED)
    except LowtideError as error:
        return _fail(
            str(error).replace("the server's log has the details", "LOWTIDE_LOG_LEVEL=debug shows the details")
        )
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        if debugging:
            raise
        return _fail(f"internal error ({type(error).__name__}: {error}); LOWTIDE_LOG_LEVEL=debug shows the details")


def _fail(message: str, code: int = 1) -> int:
    click.echo("error: " + printable(message), err=True)
    return code


def main() -> None:
    gc.set_threshold(20_000)  # At the default of 700, imports set off hundreds of collections that free little.
    sys.exit(run())
