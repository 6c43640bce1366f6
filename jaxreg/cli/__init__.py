"""The command line. Nothing here imports JAX before a command runs, so that help is instant."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from typing import Any

import click

from jaxreg import __version__
from jaxreg.backend import limits
from jaxreg.cli import chains, groups, pairs, tools
from jaxreg.cli.compile import compile_programs
from jaxreg.cli.motion import motion
from jaxreg.cli.recipe import recipe

_INTERRUPTED = 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jaxreg")
def cli() -> None:
    """Medical image registration.

    A transform maps fixed-space points to moving-space points: it pulls images from moving to fixed. Start with
    `jaxreg demo -o demo`.
    """


for _command in (
    pairs.demo,
    pairs.register,
    chains.warp,
    chains.jacobian,
    tools.points,
    tools.convert,
    groups.cohort,
    groups.template,
    groups.segment,
    motion,
    recipe,
    compile_programs,
):
    cli.add_command(_command)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    click.echo(f"jaxreg: warning: {message}", err=True)


def _take_over_process() -> None:
    gc.set_threshold(200_000)  # Imports make millions of objects that the collector need not visit.
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # A scheduler's signal tidies up as Ctrl-C does.
    if limits.cores() < limits.visible_cores() and "NPROC" not in os.environ:
        os.environ.setdefault("PJRT_NPROC", str(limits.cores()))  # XLA does not see a container's quota.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A path need not be text.


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A mistake is one line on standard error: exit code 2 for the arguments, 1 for the rest."""
    warnings.showwarning = _show_warning
    if arguments is None:
        _take_over_process()
    try:
        sys.exit(cli.main(arguments, "jaxreg", standalone_mode=False, obj=arguments is None))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        message, code = error.format_message(), error.exit_code
    except click.Abort:
        message, code = "interrupted", _INTERRUPTED
    except Exception as error:
        if os.environ.get("JAXREG_DEBUG"):
            raise
        expected = isinstance(error, ValueError | OSError | ImportError | limits.TooLarge)
        expected |= type(error).__name__ == "RegistrationError"
        message = str(error) if expected else f"{type(error).__name__}: {error} (JAXREG_DEBUG=1 shows the traceback)"
        message, code = " ".join([message, *getattr(error, "__notes__", [])]), 1
    click.echo(f"jaxreg: error: {' '.join(message.split())}", err=True)
    if code == _INTERRUPTED and arguments is None:
        # Our files are tidied by now. An ordinary exit would still wait for what XLA is compiling or running.
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)
