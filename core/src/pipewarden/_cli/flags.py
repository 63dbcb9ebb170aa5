"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

_F = TypeVar("_F", bound=Callable[..., Any])


def together(*flags: Callable[[Any], Any]) -> Callable[[_F], _F]:
    """Combine flags into one decorator, which lists them in this order."""

    def decorate(command: _F) -> _F:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def _pairs(_: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    for key, equals, _value in pairs:
        if not (key and equals):
            raise click.BadParameter(f'"{key}" is not of the form {flag.metavar}.')
    return {key.strip(): value for key, _, value in pairs}


def pairs(*names: str, metavar: str = "KEY=VALUE", text: str) -> Callable[[_F], _F]:
    """Declare a repeatable flag whose values become a dictionary."""
    return click.option(*names, multiple=True, metavar=metavar, callback=_pairs, help=text)


model = pairs("--model-set", text="An option of the network's reader.")
sensors = click.option("--sensors", metavar="FILE", help="Table of id, quantity, at, unit, sigma.")
seed = click.option("--seed", type=int, default=0, metavar="N", help="Seed of all randomness.")
json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
report = click.option("--report", metavar="FILE.html", help="Write a page that works offline.")

findings = together(
    click.option(
        "--findings",
        metavar="FILE",
        help="Write the findings and the pipes to search: .geojson, .csv or .xlsx.",
    ),
    click.option("--crs", metavar="EPSG:CODE", help="The system of the model's coordinates."),
)

method = together(
    click.option("--method", metavar="NAME", help="Each kind of model has a default."),
    pairs("--set", "options", text="An option of the method; see `pipewarden plugins NAME`."),
    click.option("--pfa", default=0.001, metavar="P", help="Chance of a false alarm [0.001]."),
    seed,
)

window = together(
    click.option(
        "--baseline",
        "baselines",
        multiple=True,
        metavar="FILE|START..END",
        help="Readings known to be normal; repeatable.",
    ),
    click.option("--from", "start", metavar="TIME", help="Judge from this time on."),
    click.option("--to", "end", metavar="TIME", help="Judge up to, but not including, this time."),
)

dialect = together(
    click.option(
        "--dates",
        metavar="FORM",
        help="day-first, month-first, year-first, excel, unix or elapsed.",
    ),
    click.option("--timezone", metavar="ZONE", help="The local time, such as Europe/Rome."),
    click.option(
        "--logger-zone", metavar="ZONE", help="Times are written in this zone instead, as UTC."
    ),
    click.option("--step", metavar="SPAN", help="Bring the readings to this step, such as 15min."),
    click.option("--decimal", metavar="MARK", help="point or comma."),
    click.option(
        "--pressure", metavar="DATUM", help="gauge or absolute, where a unit says neither."
    ),
    click.option("--columns", metavar="A,B,...", help="Column names for a file without a header."),
    click.option("--missing", multiple=True, metavar="WORD", help="A marker of a missing value."),
    click.option(
        "--duplicates", metavar="KEEP", help="first, last or mean of readings at one time."
    ),
    click.option("--encoding", metavar="NAME", help="The tables' text encoding, such as cp1250."),
    click.option("--sheet", multiple=True, metavar="NAME", help="A sheet of a workbook to read."),
    click.option("--time-column", metavar="NAME", help="The heading of the times."),
    click.option(
        "--tag-column", metavar="NAME", help="The heading of a long table's sensor names."
    ),
    click.option("--value-column", metavar="NAME", help="The heading of the values."),
    click.option("--quality-column", metavar="NAME", help="The heading of the quality codes."),
    click.option("--good-quality", metavar="A,B,...", help="The codes of good values, or any."),
)
