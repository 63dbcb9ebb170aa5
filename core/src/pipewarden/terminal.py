"""Output for commands: results to standard output, warnings and progress to standard error."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import click
import rich.box
import rich.console
import rich.progress
import rich.table
from rich.text import Text

from pipewarden._kernel.channel import sensor_rows
from pipewarden._kernel.errors import printable
from pipewarden._kernel.json import plain
from pipewarden._kernel.results import Plan, Result
from pipewarden._kernel.tasks import Progress
from pipewarden._report import wording
from pipewarden.figures import Table

__all__ = [
    "print_headline",
    "print_json",
    "print_plan",
    "print_result",
    "print_table",
    "progress_bar",
    "warn",
    "wrote",
]


def print_headline(headline: str, subline: str) -> None:
    """Print the verdict, and a line under it."""
    click.secho(printable(headline), bold=True)
    click.echo(printable(subline))


def print_table(table: Table, header: bool = True) -> None:
    """Print a table, unless it is empty. Only a terminal gets its lines wrapped."""
    if table.rows:
        _print_title(table)
        _print_rows(table, header)


def _print_title(table: Table) -> None:
    click.secho(f"\n{printable(table.title)}", bold=True)
    if table.caption:
        click.echo(printable(table.caption))


def _print_rows(table: Table, header: bool = True) -> None:
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, show_header=header)
    rows = [[printable(wording.cell_text(cell)) for cell in row] for row in table.rows]
    for column, name in enumerate(table.columns):
        longest = max(
            len(word) for row in [*rows, table.columns] for word in [*row[column].split(), ""]
        )
        shown.add_column(Text(printable(name)), overflow="fold", min_width=min(longest, 24))
    for row in rows:
        shown.add_row(*map(Text, row))
    console = rich.console.Console()
    if not console.is_terminal:
        console.width = 1000
    with console.capture() as captured:
        console.print(shown, crop=False)
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_result(result: Result) -> None:
    """Print the verdict, the findings, and where to search for the largest running leaks."""
    print_headline(wording.verdict(result), wording.assurance(result))
    print_table(wording.findings_table(result))
    for table in wording.search_tables(result):
        _print_title(table)
        if table.rows:
            _print_rows(table)


def print_plan(plan: Plan) -> None:
    """Print a placement's sensors and metrics."""
    print_headline(wording.plan_verdict(plan), f"Method {plan.method}.")
    print_table(wording.compact("Sensors", sensor_rows(plan.sensors)))
    print_table(wording.metrics_table(plan), header=False)


def print_json(document: object) -> None:
    """Print a document as strict JSON."""
    click.echo(json.dumps(plain(document), indent=2, allow_nan=False))


def warn(warnings: Iterable[str]) -> None:
    """Print warnings."""
    for warning in warnings:
        click.echo(f"{click.style('Warning:', fg='yellow')} {printable(warning)}", err=True)


def wrote(*paths: str | os.PathLike[str] | None) -> None:
    """Name the files that were written."""
    if names := [os.fspath(path) for path in paths if path]:
        click.echo(f"Wrote {', '.join(names)}.", err=True)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a `progress` callback that draws bars on a terminal, and nothing elsewhere."""
    console = rich.console.Console(stderr=True)
    bars = rich.progress.Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    )
    tasks: dict[str, rich.progress.TaskID] = {}

    def advance(label: str, done: int, total: int) -> None:
        if label not in tasks:
            tasks[label] = bars.add_task(label)
        bars.update(tasks[label], completed=done, total=total)

    with bars:
        yield advance
