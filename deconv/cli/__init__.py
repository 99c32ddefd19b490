"""One file a command: parse, call, print. Heavy imports wait until a command runs."""

import importlib
import os
import signal
import sys
import threading
from types import FrameType
from typing import Any, NoReturn

import click

from deconv.errors import DeconvError, SettingsError
from deconv.jobs.address_space import with_its_cause
from deconv.report.text import explain, printable
from deconv.version import __version__

COMMANDS = ("run", "series", "blind", "psf", "simulate", "compare", "info", "config", "precompile")
_BLAS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class _Signalled(BaseException):
    """SIGINT or SIGTERM arrived. As an exception, it lets every clean-up run."""


def _raise_signalled(number: int, _frame: FrameType | None) -> NoReturn:
    raise _Signalled(number)


def _leave(message: str, code: int) -> NoReturn:
    click.echo(f"deconv: {printable(message)}", err=True)
    sys.exit(code)


class _Commands(click.Group):
    """Imports a command's module when it is asked for, and turns errors into a line and an exit code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        # Idle BLAS threads spin, and take the cores from the FFTs. This must come before NumPy loads.
        for name in _BLAS:
            os.environ[name] = "1"
        # Pydantic would search every installed package for plug-ins.
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
        previous = {}
        if threading.current_thread() is threading.main_thread():
            previous = {n: signal.signal(n, _raise_signalled) for n in (signal.SIGINT, signal.SIGTERM)}
        try:
            return super().invoke(ctx)
        except _Signalled as stop:
            _leave("interrupted" if stop.args[0] == signal.SIGINT else "terminated", 128 + stop.args[0])
        except BrokenPipeError:
            raise
        except Exception as raised:
            if not isinstance(error := with_its_cause(raised), DeconvError | OSError | MemoryError):
                raise
            _leave(f"error: {explain(error)}", 2 if isinstance(error, SettingsError) else 1)
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="deconv", message="%(prog)s %(version)s")
def main() -> None:
    """Remove blur from telescope and microscope images.

    \b
    Start with:
      deconv run frame.fits --psf psf.fits
    """
