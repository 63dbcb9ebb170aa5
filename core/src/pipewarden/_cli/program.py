"""The group of commands, and how a failure becomes a message and an exit status."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import signal
import sys
from typing import Any, NoReturn

import click

from pipewarden._cli import calibrate, catalogue, judging, place, repair, simulate, watch
from pipewarden._kernel.errors import PipewardenError, printable
from pipewarden._kernel.registry import registry

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def _discard_output() -> None:
    """Drop what standard output could not take, or Python fails on it again as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _leave(message: str, status: int) -> NoReturn:
    with contextlib.suppress(OSError):
        click.echo(printable(message), err=True)
    raise click.exceptions.Exit(status)


class _Program(click.Group):
    """Core's commands, and after them those that plugins bring."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(dict.fromkeys([*self.commands, *registry().commands(click.Command)]))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in self.commands:
            return self.commands[cmd_name]
        entry = registry().commands(click.Command).get(cmd_name)
        return entry.item if entry else None

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")
        # Being told to end takes the same way out as Ctrl-C, which removes half-written files.
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            status = super().invoke(ctx)
            sys.stdout.flush()
            return status
        except PipewardenError as error:
            _leave(f"Error: {error}", 2)
        except MemoryError:
            _leave("Error: out of memory. Use a shorter record or fewer sensors.", 2)
        except KeyboardInterrupt:
            _leave("Interrupted.", 130)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                _discard_output()
                _leave(
                    f"Error: {error.filename or 'the output'} cannot be written: {error.strerror}.",
                    2,
                )
            if os.environ.get("PIPEWARDEN_DEBUG"):
                raise
            _leave(
                f"Error: a fault in pipewarden or in a plugin: {type(error).__name__}: {error}\n"
                "Run again with PIPEWARDEN_DEBUG=1 to see where.",
                3,
            )
        finally:
            signal.signal(signal.SIGTERM, previous)


@click.group(
    cls=_Program,
    commands=[
        catalogue.demo,
        catalogue.example,
        catalogue.plugins,
        judging.check,
        calibrate.calibrate,
        simulate.simulate,
        judging.detect,
        watch.watch,
        repair.repair,
        place.place,
        catalogue.new_plugin,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="pipewarden")
def program() -> None:
    """Find leaks, wrong valve states and faulty sensors in water and gas networks.

    Start with `pipewarden demo`.
    """
