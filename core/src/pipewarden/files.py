"""Reading and writing files as core does, for plugins that have formats of their own."""

from pipewarden._files.reading import encoding_of, is_range, read_bytes, read_text
from pipewarden._files.toml import TomlTable, read_toml
from pipewarden._files.writing import check_outputs, replacing, write_csv, write_text
from pipewarden._tables.grid import Grid, read_table

__all__ = [
    "Grid",
    "TomlTable",
    "check_outputs",
    "encoding_of",
    "is_range",
    "read_bytes",
    "read_table",
    "read_text",
    "read_toml",
    "replacing",
    "write_csv",
    "write_text",
]
