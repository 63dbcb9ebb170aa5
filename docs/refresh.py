"""Fill the generated parts of the manual from the code: `python docs/refresh.py`.

A part stands between `<!-- KIND: ARGUMENT -->` and `<!-- end -->`.
"""

from __future__ import annotations

import importlib
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType

import pipewarden as pw
from pipewarden._cli.listing import describe
from pipewarden._kernel.errors import in_words

ROOT = Path(__file__).resolve().parent.parent
_PART = re.compile(
    r"(<!-- (options|pairs|api|source):? ?([\w./ -]*?) -->\n).*?(<!-- end -->)", re.S
)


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


def public_names(argument: str) -> tuple[ModuleType, list[str]]:
    """Return the module that an `api` part names, and the names after it or else its `__all__`."""
    path, *names = argument.split()
    module = importlib.import_module(path)
    if missing := [name for name in names if not hasattr(module, name)]:
        raise AttributeError(f"{path} has no {', '.join(missing)}.")
    return module, names or list(module.__all__)


def _api(argument: str) -> str:
    return textwrap.fill(", ".join(f"`{name}`" for name in public_names(argument)[1]), 110) + "\n"


def _source(path: str) -> str:
    return f"```python\n{(ROOT / path).read_text('utf-8')}```\n"


def refreshed(text: str) -> str:
    """Return a page with its generated parts up to date."""
    makers = {"options": _options, "pairs": _pairs, "api": _api, "source": _source}
    return _PART.sub(lambda part: f"{part[1]}{makers[part[2]](part[3])}{part[4]}", text)


if __name__ == "__main__":
    for page in pages():
        if (new := refreshed(old := page.read_text("utf-8"))) != old:
            page.write_text(new, "utf-8")
