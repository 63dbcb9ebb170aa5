"""Reading a fleet file, which lists many sites."""

from __future__ import annotations

import glob
import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import attrs

from pipewarden._files.reading import is_range
from pipewarden._files.toml import TomlTable, read_toml
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.tasks import DEFAULT_PFA
from pipewarden._watch.site import DEFAULT_SILENCE, File, Site, span_of

FORMAT = 1
_SHARED_KEYS = (
    *("network", "readings", "sensors", "baseline", "state", "method", "options", "model"),
    *("dialect", "from", "pfa", "seed", "window", "silence", "report", "findings", "crs"),
)
_DEFAULT_STATE = "{name}.sqlite"


@attrs.frozen
class _Settings:
    """A site's keys, and behind them those of `[defaults]`."""

    own: TomlTable
    defaults: TomlTable
    name: str

    def _table(self, key: str) -> TomlTable:
        return self.defaults if key not in self.own and key in self.defaults else self.own

    def text(self, key: str) -> str | None:
        table = self._table(key)
        if isinstance(value := table.entries.get(key), date):
            return value.isoformat()
        return table.text(key) or None if key in table else None

    def texts(self, key: str) -> list[str]:
        value = self._table(key).entries.get(key, [])
        values = value if isinstance(value, list) else [value]
        if not all(isinstance(item, str) for item in values):
            raise self._table(key).error(f"{key} must be text in quotes, or a list of such.", key)
        return values

    def span(self, key: str) -> str | None:
        try:
            if (text := self.text(key)) is not None:
                span_of(text, key)
        except InputError as error:
            raise self._table(key).error(error.cause, key) from None
        return text

    def number(self, key: str, default: float, **limits: Any) -> float:
        return self._table(key).number(key, default=default, **limits)

    def merged(self, key: str) -> Mapping[str, Any]:
        # Options are those of one method, so a site with a method of its own inherits none.
        inherits = key != "options" or self.text("method") == self.defaults.entries.get("method")
        return {
            **(self.defaults.table(key).entries if inherits else {}),
            **self.own.table(key).entries,
        }

    def path(self, text: str) -> str:
        """Return a name as seen from the fleet file's folder, with the site's name filled in."""
        folder, name = str(self.own.path.absolute().parent), self.name
        if set(text) & set("*?"):
            folder, name = glob.escape(folder), glob.escape(name)
        return str(Path(folder, text.replace("{name}", name)))

    def file(self, key: str) -> str | None:
        text = self.text(key)
        return None if text is None else self.path(text)


def _site(own: TomlTable, defaults: TomlTable) -> Site:
    own.allow(("name", *_SHARED_KEYS))
    name = own.text("name")
    if not name.strip(". ") or re.search(r'[\x00-\x1f/\\:*?"<>|]', name):
        raise own.error(
            f'the name "{name}" cannot be part of a file\'s name. Choose another.', "name"
        )
    settings = _Settings(own, defaults, name)
    if not settings.texts("readings"):
        raise own.error(f'the site "{name}" has no readings. Add readings = "exports/*.csv".')
    return Site(
        name=name,
        state=settings.file("state") or settings.path(_DEFAULT_STATE),
        readings=[settings.path(text) for text in settings.texts("readings")],
        network=settings.file("network"),
        model_options=settings.merged("model"),
        sensors=settings.file("sensors"),
        dialect=settings.merged("dialect"),
        method=settings.text("method"),
        options=settings.merged("options"),
        baseline=[t if is_range(t) else settings.path(t) for t in settings.texts("baseline")],
        start=settings.text("from"),
        pfa=settings.number("pfa", DEFAULT_PFA, above=0, maximum=1),
        seed=int(settings.number("seed", 0, minimum=0)),
        window=settings.span("window"),
        silence=settings.span("silence") or DEFAULT_SILENCE,
        report=settings.file("report"),
        findings=settings.file("findings"),
        crs=settings.text("crs"),
    )


def read_fleet(path: File) -> list[Site]:
    """Return the sites of a fleet file. What they name is opened only when each one runs."""
    table = read_toml(path, newest_format=FORMAT)
    if table.entries.get("kind", "fleet") != "fleet":
        raise table.error("is not a fleet. To watch a network, name its readings after it.", "kind")
    table.allow(("defaults", "sites"))
    defaults = table.table("defaults")
    defaults.allow(_SHARED_KEYS)
    sites, names, writers = [], set(), dict[Path, str]()
    for own in table.tables("sites"):
        sites.append(site := _site(own, defaults))
        if site.name.casefold() in names:
            raise own.error(f'there is already a site "{site.name}".', "name")
        names.add(site.name.casefold())
        for output in site.outputs:
            if (other := writers.setdefault(Path(output).resolve(), site.name)) != site.name:
                raise own.error(
                    f'the sites "{other}" and "{site.name}" would both write {Path(output).name}. '
                    "Put {name} in the file's name."
                )
    if not sites:
        raise table.error("lists no site. Add one under [[sites]].")
    return sites
