"""Handing events to a command or a function, at least once each."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

from pipewarden._kernel.errors import InputError, PipewardenError
from pipewarden._watch.ledger import Event
from pipewarden._watch.store import Store

Handler: TypeAlias = Callable[[Event], object]

TIMEOUT = 60.0
PAUSES = (0.0, 0.2, 1.0)
"""The seconds before each attempt in one run."""
_MOST_FAILURES = 3
"""After so many events have failed, the handler is taken to be down until the next run."""
_SHELL_SYNTAX = {"|", "||", "&&", ";", ">", ">>", "<", "2>", "2>&1"}


def split_command(command: str, windows: bool = os.name == "nt") -> list[str]:
    """Split a command line into words. On Windows a backslash is part of a path."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = "" if windows else "\\"
    try:
        return list(lexer)
    except ValueError as error:
        raise InputError(f"the command for events cannot be understood: {error}.") from None


def as_handler(on_event: Handler | str | Sequence[str] | None) -> Handler | None:
    """Return a function as it is, and for a command one that runs it, without a shell."""
    if on_event is None or callable(on_event):
        return on_event
    words = split_command(on_event) if isinstance(on_event, str) else list(on_event)
    if not words:
        raise InputError("the command for events is empty.")
    if isinstance(on_event, str) and (syntax := _SHELL_SYNTAX.intersection(words)):
        raise InputError(
            f'the command for events is not run by a shell, so "{min(syntax)}" has no meaning in '
            "it. Put the command in a script, and name that."
        )

    def run(event: Event) -> None:
        line = json.dumps(event.to_dict(), allow_nan=False) + "\n"
        # With files for pipes, a kill cuts no event short and a lingering child blocks nothing.
        with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as said:
            given.write(line.encode())
            given.seek(0)
            program = shutil.which(words[0]) or words[0]
            status = subprocess.call(
                [program, *words[1:]], stdin=given, stdout=said, stderr=said, timeout=TIMEOUT
            )
            said.seek(0)
            sys.stderr.write(said.read().decode(errors="replace"))
        if status:
            raise PipewardenError(f"{words[0]} ended with status {status}")

    return run


def _failure(handler: Handler, event: Event) -> str | None:
    for pause in PAUSES:
        time.sleep(pause)
        try:
            handler(event)
        except subprocess.TimeoutExpired:
            return f"the command took more than {TIMEOUT:g} s"
        except Exception as error:
            cause = str(error) or type(error).__name__
        else:
            return None
    return cause


def deliver(store: Store, handler: Handler | None) -> list[str]:
    """Pass on the events that are owed, each finding's in order, and say what failed."""
    if handler is None:
        return []
    events, delivered, failed = store.owed(), 0, dict[str, str]()
    for body in events:
        if body["id"] in failed or len(failed) >= _MOST_FAILURES:
            continue
        if cause := _failure(handler, Event.from_dict(body)):
            failed[body["id"]] = cause
        else:
            store.mark_delivered(body)
            delivered += 1
    if not failed:
        return []
    cause = next(iter(failed.values())).rstrip(".")
    left = len(events) - delivered
    return [
        f"{left} of {len(events)} events were not delivered: {cause}. The next run tries again."
    ]
