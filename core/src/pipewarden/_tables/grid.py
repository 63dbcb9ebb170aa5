"""Tables for plugins that have formats of their own."""

from __future__ import annotations

import os
from collections.abc import Collection

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.options import configured
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.table import InputTable, read_one_table


class Grid(InputTable):
    """A user's table: column `names`, and text `cells` whose rows came from `lines` of `file`."""

    def times(self, column: int) -> Array:
        """Return a column as seconds on the readings' clock; NaN where it is empty."""
        from pipewarden._tables.times import read_times

        filled, seconds = np.flatnonzero(self.texts(column)), np.full(len(self), np.nan)
        if len(filled):
            own = attrs.evolve(self.part([column], filled), names=("time",))
            seconds[filled] = read_times(own, ()).seconds
        return seconds


def read_table(
    path: str | os.PathLike[str], expected: Collection[str] = (), **dialect: object
) -> Grid:
    """Read any CSV, workbook or Parquet table as core reads its own.

    `expected` holds some names of its header, which helps to tell that from a title. `dialect` is
    as for `load_readings`.
    """
    table = read_one_table(path, configured(Dialect, dialect), expected)
    return Grid(*(getattr(table, field.name) for field in attrs.fields(InputTable)))
