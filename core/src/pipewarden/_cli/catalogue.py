"""The commands about what is installed: `demo`, `example`, `plugins` and `new-plugin`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pipewarden._cli import flags
from pipewarden._kernel.errors import InputError, did_you_mean
from pipewarden._kernel.registry import examples, registry

if TYPE_CHECKING:
    from pipewarden._kernel.example import Example

_DEFAULT_EXAMPLE = "district"


def _example(name: str | None) -> Example:
    known = examples()
    if name is None:
        name = (
            _DEFAULT_EXAMPLE if _DEFAULT_EXAMPLE in known else min(known, default=_DEFAULT_EXAMPLE)
        )
    if name not in known:
        hint = did_you_mean(name, known) or f" Installed: {', '.join(known) or 'none'}."
        raise InputError(f'no example "{name}" is installed.{hint}{registry().reminder()}')
    return known[name]


@click.command()
@click.argument("name", required=False, metavar="[EXAMPLE]")
@click.option("--report", metavar="FILE.html", help="The page to write [pipewarden-EXAMPLE.html].")
@flags.json
@click.pass_context
def demo(context: click.Context, name: str | None, report: str | None, as_json: bool) -> None:
    """Run a bundled example and write its report."""
    import contextlib
    import shlex
    import tempfile

    chosen = _example(name)
    page = Path(report or f"pipewarden-{chosen.name}.html").absolute()
    click.echo(f"{chosen.summary}\n$ pipewarden {shlex.join(chosen.command)}\n", err=True)
    with tempfile.TemporaryDirectory() as folder:
        chosen.write(Path(folder))
        arguments = [*chosen.command, "--report", str(page), *["--json"] * as_json]
        with contextlib.chdir(folder):
            status = context.find_root().command.main(arguments, standalone_mode=False)
    context.exit(status or 0)


@click.command()
@click.argument("name", required=False, metavar="[EXAMPLE")
@click.argument("folder", required=False, metavar="DIR]")
def example(name: str | None, folder: str | None) -> None:
    """List the examples, or copy one's files to start from."""
    import shlex

    from pipewarden import terminal
    from pipewarden._files.writing import filling
    from pipewarden.figures import Table

    if name is None:
        rows = [[one.name, one.summary] for one in examples().values()]
        terminal.print_table(Table("Examples", ["Name", "What it holds"], rows))
        return
    chosen, folder = _example(name), folder or name
    with filling(folder) as scratch:
        chosen.write(scratch)
    click.echo(f"{chosen.summary} Run it with:\n")
    click.echo(f"  cd {shlex.quote(folder)}\n  pipewarden {shlex.join(chosen.command)}")


@click.command()
@click.argument("name", required=False, metavar="[METHOD]")
@flags.json
def plugins(name: str | None, as_json: bool) -> None:
    """List what is installed, or one method's options."""
    from pipewarden import terminal
    from pipewarden._cli.listing import catalogue, describe
    from pipewarden._kernel.roles import Method
    from pipewarden._report.wording import cell_text
    from pipewarden.figures import Table

    listing = catalogue()
    if name:
        method = describe(registry().find(name, Method))
        listing = {"format": listing["format"], **method}
    if as_json:
        terminal.print_json(listing)
    elif name:
        facts = [
            f"{key.title()}: {cell_text(method[key])}."
            for key in ("needs", "offers")
            if method[key]
        ]
        origin = f"{method['role'].capitalize()} from the plugin {method['plugin']}."
        terminal.print_headline(f"{name}: {method['summary']}", " ".join([origin, *facts]))
        rows = [list(option.values()) for option in method["options"]]
        terminal.print_table(Table("Options", ["Name", "Default", "Takes", "Meaning"], rows))
    else:
        rows = [[m["role"], m["name"], m["plugin"], m["summary"]] for m in listing["methods"]]
        terminal.print_table(Table("Methods", ["Role", "Name", "Plugin", "Summary"], rows))
        rows = [list(problem.values()) for problem in listing["problems"]]
        terminal.print_table(Table("Problems", ["Plugin", "Distribution", "Problem"], rows))


@click.command("new-plugin")
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice(
        ["detector", "placement", "accommodator", "sensor", "network-model"], case_sensitive=False
    ),
    default="detector",
    help="The role of its method [detector].",
)
def new_plugin(name: str, role: str) -> None:
    """Start a plugin in ./pipewarden-NAME/, with the method NAME."""
    from pipewarden._scaffold import write_plugin

    folder = write_plugin(name, role)
    click.echo(f"Wrote {folder}. Install and test it with:\n")
    click.echo(f'  pip install -e "./{folder}[test]"\n  pytest {folder}')
