"""The state file: an SQLite database that one run holds at a time, and changes in one step."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import attrs

from pipewarden._kernel.errors import InputError

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"PWst")
LOCK_WAIT = 60.0
"""The seconds for which a run waits for another on the same state."""

_DAMAGED = "is damaged. Restore it from a backup, or move it away to start anew."
_TABLES = (
    "parts (name TEXT PRIMARY KEY, content BLOB NOT NULL)",
    "checkpoints (seen_until REAL PRIMARY KEY, reread_from REAL NOT NULL, state BLOB NOT NULL)",
    "files (name INTEGER PRIMARY KEY, stamp INTEGER NOT NULL)",
    "events (number INTEGER PRIMARY KEY, body TEXT NOT NULL, unshown INTEGER, owed INTEGER)",
)


@attrs.frozen
class Bookmark:
    """A stored checkpoint: the last reading that the detector had seen, and the first it needs."""

    seen_until: float
    reread_from: float


@attrs.frozen
class Store:
    """An open state file. Nothing that is written counts until `commit`."""

    _db: sqlite3.Connection
    _path: str | os.PathLike[str]

    def damaged(self) -> InputError:
        """Return the error for a part that cannot be understood."""
        return InputError(_DAMAGED, self._path)

    def commit(self) -> None:
        """Make all that was written last, at once."""
        self._db.execute("COMMIT")
        self._db.execute("BEGIN")

    def roll_back(self) -> None:
        """Drop all that was written since the last commit."""
        self._db.rollback()
        self._db.execute("BEGIN")

    def part(self, name: str) -> bytes | None:
        """Return a named part of the state, if there is one yet."""
        row = self._db.execute("SELECT content FROM parts WHERE name = ?", [name]).fetchone()
        return row[0] if row else None

    def put_part(self, name: str, content: bytes) -> None:
        """Replace a named part."""
        self._db.execute("REPLACE INTO parts VALUES (?, ?)", [name, content])

    def bookmarks(self) -> list[Bookmark]:
        """List the checkpoints, oldest first."""
        rows = self._db.execute("SELECT seen_until, reread_from FROM checkpoints ORDER BY 1")
        return [Bookmark(*row) for row in rows]

    def checkpoint(self, bookmark: Bookmark) -> bytes:
        """Return the detector's state at a checkpoint."""
        query = "SELECT state FROM checkpoints WHERE seen_until = ?"
        return bytes(self._db.execute(query, [bookmark.seen_until]).fetchone()[0])

    def put_checkpoint(self, bookmark: Bookmark, state: bytes) -> None:
        """Add a checkpoint."""
        row = [bookmark.seen_until, bookmark.reread_from, state]
        self._db.execute("INSERT INTO checkpoints VALUES (?, ?, ?)", row)

    def keep_checkpoints(self, kept: Iterable[Bookmark]) -> None:
        """Drop every other checkpoint."""
        dropped = [[bookmark.seen_until] for bookmark in set(self.bookmarks()) - set(kept)]
        self._db.executemany("DELETE FROM checkpoints WHERE seen_until = ?", dropped)

    def files(self) -> dict[int, int]:
        """Return a hash of the size and time of each file that was read, by that of its name."""
        return dict(self._db.execute("SELECT name, stamp FROM files"))

    def put_files(self, files: Mapping[int, int]) -> None:
        """Note which files have been read, and forget the others."""
        old = self.files()
        self._db.executemany("DELETE FROM files WHERE name = ?", [[n] for n in old.keys() - files])
        self._db.executemany("REPLACE INTO files VALUES (?, ?)", files.items() - old.items())

    def queue(self, events: Iterable[Mapping[str, Any]], *, owed: bool) -> None:
        """Keep events until they have been shown and, if `owed` to a handler, delivered."""
        rows = [(event["number"], json.dumps(event), owed) for event in events]
        self._db.executemany("INSERT INTO events VALUES (?, ?, 1, ?)", rows)

    def unshown(self) -> list[dict[str, Any]]:
        """Return the events that no run has yet shown to its user, in order."""
        rows = self._db.execute("SELECT body FROM events WHERE unshown ORDER BY number")
        return [json.loads(body) for (body,) in rows]

    def owed(self) -> list[dict[str, Any]]:
        """Return the events that no handler has yet accepted, in order."""
        rows = self._db.execute("SELECT body FROM events WHERE owed ORDER BY number")
        return [json.loads(body) for (body,) in rows]

    def mark_shown(self, events: Iterable[Mapping[str, Any]]) -> None:
        """Note, for good, that the user has been told of these events."""
        self._settle("UPDATE events SET unshown = 0 WHERE number = ?", events)

    def mark_delivered(self, event: Mapping[str, Any]) -> None:
        """Note, for good, that the handler has accepted an event."""
        self._settle("UPDATE events SET owed = 0 WHERE number = ?", [event])

    def _settle(self, update: str, events: Iterable[Mapping[str, Any]]) -> None:
        self._db.executemany(update, [[event["number"]] for event in events])
        self._db.execute("DELETE FROM events WHERE NOT (unshown OR owed)")
        self.commit()


@contextmanager
def open_store(path: str | os.PathLike[str]) -> Iterator[Store]:
    """Open or create a state file, and keep every other run out until the block ends."""
    try:
        # An absolute name cannot be one of SQLite's special ones, such as ":memory:".
        with closing(sqlite3.connect(Path(path).absolute(), LOCK_WAIT, isolation_level=None)) as db:
            if not Path(path).stat().st_size:
                db.execute("PRAGMA auto_vacuum = FULL")
            db.execute("BEGIN EXCLUSIVE")
            # From here on a commit keeps the lock. The system frees it if the process dies.
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            _prepare(db, path)
            store = Store(db, path)
            store.commit()
            yield store
    except sqlite3.Error as error:
        raise InputError(_explained(error), path) from None


def _prepare(db: sqlite3.Connection, path: str | os.PathLike[str]) -> None:
    owner, version = (
        db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
    )
    if not owner and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
        db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {FORMAT}")
        for table in _TABLES:
            db.execute(f"CREATE TABLE {table}")
    elif owner != APPLICATION_ID:
        raise InputError("is a database of another program. Name another file for the state.", path)
    elif version != FORMAT:
        raise InputError(
            f"format {version} is unknown: this pipewarden reads states up to format {FORMAT}. "
            "A newer one may read it.",
            path,
        )


def _explained(error: sqlite3.Error) -> str:
    match getattr(error, "sqlite_errorname", "").split("_")[1:2]:
        case ["BUSY" | "LOCKED"]:
            return "is in use by another run. Try again when that has ended."
        case ["NOTADB"]:
            return "is not a state file. Name another file for the state."
        case ["CORRUPT"]:
            return _DAMAGED
        case ["CANTOPEN"]:
            return "cannot be opened. Check that its folder is there and may be written."
    return f"cannot be written ({error}). Nothing is lost: mend that, and run again."
