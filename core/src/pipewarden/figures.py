"""What a method can add to the report: plots, tables, and layers on the map.

They are plain data, in the user's units; core draws them without knowing the method.
"""

from pipewarden._kernel.figures import Band, Figure, MapLayer, Plot, Series, Table, write_report

__all__ = ["Band", "Figure", "MapLayer", "Plot", "Series", "Table", "write_report"]
