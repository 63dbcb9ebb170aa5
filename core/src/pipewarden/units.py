"""Units as people spell them, and their conversion to SI at the edges."""

from pipewarden._kernel.units import (
    ATMOSPHERE,
    GRAVITY,
    Conversion,
    Units,
    conversion,
    is_unit,
    parse_value,
)

__all__ = ["ATMOSPHERE", "GRAVITY", "Conversion", "Units", "conversion", "is_unit", "parse_value"]
