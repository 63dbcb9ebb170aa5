"""Fill the generated parts of the manual from the code: `python docs/refresh.py`.

A part stands between `<!-- KIND: ARGUMENT -->` and `<!-- end -->`.
"""

from __future__ import annotations

import importlib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs

import pipewarden as pw
from pipewarden._cli.listing import describe
from pipewarden._kernel.errors import in_words

ROOT = Path(__file__).resolve().parent.parent
_PART = re.compile(r"(<!-- (options|pairs|api):? ?([\w. -]*?) -->\n).*?(<!-- end -->)", re.S)


def pages() -> list[Path]:
    """Return every page of the manual, and every README."""
    patterns = ("README.md", "docs/**/*.md", "core/*.md", "plugins/*/*.md", "contrib/**/README.md")
    return sorted(page for pattern in patterns for page in ROOT.glob(pattern))


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "".join(f"| {' | '.join(c.replace('|', '&#124;') for c in line)} |\n" for line in lines)


def _as_typed(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(_as_typed, value))
    if isinstance(value, float):
        return f"{value:g}"
    return (
        "" if value in (None, {}) else str(value).lower() if isinstance(value, bool) else str(value)
    )


def _options(name: str) -> str:
    options = describe(pw.methods(pw.Method)[name])["options"]
    rows = [
        [
            f"`{o['name']}`",
            f"`{d}`" if (d := _as_typed(o["default"])) else "",
            o["help"],
            o["takes"],
        ]
        for o in options
    ]
    return (
        _table(["Option", "Default", "Meaning", "Takes"], rows) if rows else "It has no options.\n"
    )


def _pairs(_: str) -> str:
    models = pw.methods(pw.NetworkModel)
    rows = [
        [
            f"`{name}`",
            role.role,
            in_words(method.needs) or "nothing",
            *("yes" if set(method.needs) <= set(model.offers) else "" for model in models.values()),
        ]
        for role in (pw.Detector, pw.Placement, pw.Accommodator)
        for name, method in pw.methods(role).items()
    ]
    return _table(["Method", "Role", "Needs", *(f"`{name}`" for name in models)], rows)


def _call(name: str, function: Callable[..., object]) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(parameters)}".replace("=NOTHING", "=...")


def _members(name: str, kind: type) -> Iterator[list[str]]:
    # The table that plugins get has most of its members from a private class.
    bases = [
        base
        for base in getattr(kind, "__bases__", ())
        if base.__module__.startswith("pipewarden._tables")
    ]
    for key, member in [item for owner in (*bases, kind) for item in vars(owner).items()]:
        if not key.startswith("_") and not inspect.ismemberdescriptor(member):
            if inspect.isfunction(member):
                yield [f"`{_call(f'{name}.{key}', member)}`", _summary(member)]
            elif hasattr(member, "__get__"):
                yield [f"`{name}.{key}`", _summary(member)]


def _summary(item: object) -> str:
    return (inspect.getdoc(item) or "").partition("\n")[0]


def _api(argument: str) -> str:
    """List a module's `__all__`, or the names given after the module."""
    path, *names = argument.split()
    module, rows, constants = importlib.import_module(path), [], []
    for name in names or module.__all__:
        item: Any = getattr(module, name)
        if not getattr(item, "__module__", "").startswith("pipewarden"):
            constants.append(f"`{name}`")
        elif inspect.isfunction(item):
            rows.append([f"`{_call(name, item)}`", _summary(item)])
        else:
            fields = (
                [f.name for f in attrs.fields(item) if f.name[0] != "_"] if attrs.has(item) else []
            )
            listing = f" Fields: {', '.join(f'`{field}`' for field in fields)}." if fields else ""
            rows += [[f"**`{name}`**", _summary(item) + listing], *_members(name, item)]
    also = f"\nConstants and types: {', '.join(constants)}.\n" if constants else ""
    return _table(["Name", "What it is"], rows) + also


def refreshed(text: str) -> str:
    """Return a page with its generated parts up to date."""
    makers = {"options": _options, "pairs": _pairs, "api": _api}
    return _PART.sub(lambda part: f"{part[1]}{makers[part[2]](part[3])}{part[4]}", text)


if __name__ == "__main__":
    for page in pages():
        if (new := refreshed(old := page.read_text("utf-8"))) != old:
            page.write_text(new, "utf-8")
