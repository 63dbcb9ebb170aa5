"""What a user can say about a table where the table itself does not."""

from __future__ import annotations

from typing import ClassVar, Literal

import attrs

from pipewarden._kernel.options import option

TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet")
"""The suffixes of tables."""


@attrs.frozen
class Dialect:
    """How to read tables. Each option is needed only where a file is ambiguous."""

    name: ClassVar[str] = "the table reader"

    dates: Literal["day-first", "month-first", "year-first", "excel", "unix", "elapsed"] | None = (
        option(None, "How the time column is written.")
    )
    timezone: str | None = option(
        None, "The zone of the network's local time, such as Europe/Rome."
    )
    decimal: Literal["point", "comma"] | None = option(None, "The decimal mark.")
    pressure: Literal["gauge", "absolute"] | None = option(
        None, "What a pressure unit means that says neither."
    )
    columns: tuple[str, ...] = option((), "Column names for a file without a header.")
    missing: tuple[str, ...] = option((), "Further words or numbers that mark a missing value.")
    duplicates: Literal["first", "last", "mean"] | None = option(
        None, "Which to keep of different readings at one time."
    )
    encoding: str | None = option(None, "The text encoding, such as cp1250.")
    sheet: tuple[str, ...] = option((), "The sheets of a workbook to read.")
    logger_zone: str | None = option(
        None, "The zone that times are written in, if not the local one."
    )
    step: float | None = option(None, "The step of the common times.", unit="s", above=0)
    time_column: str | None = option(None, "The heading of the times.")
    tag_column: str | None = option(None, "The heading of the sensors' names, in a long table.")
    value_column: str | None = option(None, "The heading of the values.")
    quality_column: str | None = option(None, "The heading of the quality codes.")
    good_quality: tuple[str, ...] = option((), "The quality codes of good values, or any.")
