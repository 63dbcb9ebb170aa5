"""A fleet's open findings, ranked by what they have lost, and the tables that tell of events."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from pipewarden._kernel.clock import time_text, to_date, to_seconds
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.figures import Table, write_report
from pipewarden._kernel.json import plain
from pipewarden._kernel.units import conversion
from pipewarden._report.places import current_place
from pipewarden._report.wording import cell_text, compact
from pipewarden._watch.ledger import FEED, Entry, Event
from pipewarden._watch.site import File
from pipewarden._watch.update import Update

_AMOUNTS = ("m3", "kg")
"""The units of a loss: water in the first, and gas in the second."""
_REASONS = {
    "place": "at another place",
    "size": "of another size",
    "reopened": "open again",
    "ended": "it has ended",
    "withdrawn": "no longer seen",
}


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, such as `1 site` or `2 sites`."""
    return f"{count} {noun}{'s' * (count != 1)}"


def _loss(entry: Entry, until: float) -> tuple[float | None, str | None]:
    """Return what a leak has lost: by its detector's account, or else its flow times its age."""
    finding = entry.finding
    stated, stated_unit = (finding.details.get(key) for key in ("volume_lost", "volume_unit"))
    for unit in _AMOUNTS if finding.kind == "leak" else ():
        try:
            if isinstance(stated, int | float) and stated_unit:
                return stated * conversion(f"{stated_unit}/s", f"{unit}/s").scale, unit
            if finding.size is not None and finding.unit and until > _onset(entry):
                flow = finding.size * conversion(finding.unit, f"{unit}/s").scale
                return flow * (until - _onset(entry)), unit
        except InputError:
            continue
    return None, None


def _onset(entry: Entry) -> float:
    return entry.since if entry.finding.start is None else to_seconds(entry.finding.start)


def open_findings(update: Update) -> list[dict[str, Any]]:
    """Describe a site's open findings."""
    rows, until = [], update.until
    for entry in update.entries:
        if entry.status != "open" or until is None:
            continue
        finding, (lost, unit) = entry.finding, _loss(entry, to_seconds(until))
        since = entry.since if isinstance(until, float) else to_date(entry.since)
        rows.append(
            {
                "site": update.site,
                "id": entry.id,
                "kind": finding.kind,
                "location": current_place(finding),
                "volume_lost": lost,
                "volume_unit": unit,
                "size": finding.size,
                "unit": finding.unit,
                "start": since if finding.start is None else finding.start,
                "note": finding.note,
            }
        )
    return rows


def _ranked(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    order = (*_AMOUNTS, None)
    return sorted(
        rows, key=lambda row: (order.index(row["volume_unit"]), -(row["volume_lost"] or 0))
    )


def _amount(value: float | None, unit: str | None) -> str:
    return f"{text} {unit or ''}".strip() if (text := cell_text(value, 3)) else ""


def _place(place: str | float | None) -> str:
    return place if isinstance(place, str) else _amount(place, "m")


def open_table(updates: Sequence[Update]) -> Table:
    """Return the open findings, the largest loss first."""
    rows = _ranked(row for update in updates for row in open_findings(update))
    return compact(
        "Open findings",
        [
            {
                "Site": row["site"] if len(updates) > 1 else "",
                "Id": row["id"],
                "Lost so far": _amount(row["volume_lost"], row["volume_unit"]),
                "Place": _place(row["location"]),
                "Size": _amount(row["size"], row["unit"]),
                "Since": time_text(row["start"]),
                "Note": row["note"],
            }
            for row in rows
        ],
    )


def events_table(updates: Sequence[Update]) -> Table:
    """Return what has changed."""

    def row(event: Event) -> dict[str, object]:
        finding = event.finding
        place = finding["details"].get("refined_location")
        return {
            "Site": event.site if len(updates) > 1 else "",
            "Id": event.id,
            "Change": ": ".join(filter(None, [event.change, _REASONS.get(event.reason)])),
            "Place": _place(finding["location"] if place is None else place),
            "Size": _amount(finding["size"], finding["unit"]),
            "Note": finding["note"],
        }

    return compact("Events", [row(event) for update in updates for event in update.events])


def _blindness(update: Update) -> str | None:
    """Say why a site's silence proves nothing."""
    stopped = any(entry.finding.kind == FEED and entry.status == "open" for entry in update.entries)
    return "The feed has stopped." if stopped else update.result.inconclusive


def news(updates: Sequence[Update]) -> str:
    """Sum up in a sentence what has changed. Silence is claimed only for what could be judged."""
    changes = [event.change for update in updates for event in update.events]
    if changes:
        counts = [f"{changes.count(c)} {c}" for c in ("new", "updated", "closed") if c in changes]
        return f"Findings: {', '.join(counts)}."
    if all(map(_blindness, updates)):
        return "Nothing could be judged."
    if any(update.errors or _blindness(update) for update in updates):
        return "Nothing is new in what could be judged."
    return "Nothing is new."


@attrs.frozen(eq=False)
class FleetUpdate:
    """An `Update` for each of a fleet's `sites`; one that failed keeps its old findings."""

    sites: Sequence[Update]
    warnings: Sequence[str] = ()

    @property
    def events(self) -> list[Event]:
        """The events of all sites."""
        return [event for site in self.sites for event in site.events]

    @property
    def errors(self) -> list[str]:
        """What went wrong, each after its site's name."""
        return [f"{site.site}: {error}" for site in self.sites for error in site.errors]

    def ranking(self) -> list[dict[str, Any]]:
        """Return the open findings of all sites, the largest loss first."""
        return _ranked(row for site in self.sites for row in open_findings(site))

    def to_dict(self) -> dict[str, Any]:
        """Return what `watch FLEET.toml --json` prints."""
        return {
            "format": 1,
            "alarm": any(site.result.alarm for site in self.sites),
            "open": plain(self.ranking()),
            "events": [event.to_dict() for event in self.events],
            "errors": self.errors,
            "sites": [site.to_dict() for site in self.sites],
        }

    def to_html(self, path: File) -> None:
        """Write one page that ranks the open findings, and tells how each site stands."""
        tables = [open_table(self.sites), events_table(self.sites), sites_table(self)]
        write_report(
            path, headline(self), [t for t in tables if t.rows], news(self.sites), self.errors
        )


def headline(fleet: FleetUpdate) -> str:
    """Say how many findings are open, which has lost most, and where nothing is known."""
    rows, sites = fleet.ranking(), counted(len(fleet.sites), "site")
    text = f"{counted(len(rows), 'open finding')} at {sites}."
    if rows and rows[0]["volume_lost"]:
        lost = _amount(rows[0]["volume_lost"], rows[0]["volume_unit"])
        text += f" The largest loss is {lost}, at {rows[0]['site']}."
    if blind := sum(bool(site.errors or _blindness(site)) for site in fleet.sites):
        text += f" {counted(blind, 'site')} could not be judged in full."
    return text


def sites_table(fleet: FleetUpdate) -> Table:
    """Return how each site stands, those in trouble first."""
    sites = sorted(fleet.sites, key=lambda site: (not site.errors, not _blindness(site)))
    return compact(
        "Sites",
        [
            {
                "Site": site.site,
                "Method": site.result.method,
                "Readings up to": time_text(site.until),
                "Open": len(open_findings(site)),
                "State": "Something failed." if site.errors else _blindness(site) or "Judged.",
                "Warnings": " ".join(site.result.warnings),
            }
            for site in sites
        ],
    )
